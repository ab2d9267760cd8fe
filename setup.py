"""The steps that pyproject.toml cannot declare: a wheel carries compiled kernels, and an index needs whole links."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithKernels(build_py):
    def run(self) -> None:
        if self.editable_mode:  # its source may change at any time, so it compiles at first use
            return super().run()
        shutil.rmtree(Path(self.build_lib, "cholsolve"), ignore_errors=True)  # an earlier build's kernels
        super().run()
        path = os.pathsep.join(filter(None, [str(Path(self.build_lib).resolve()), os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-B", "-m", "cholsolve.cli.shipping"]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        with tempfile.TemporaryDirectory() as environment["NUMBA_CACHE_DIR"]:
            subprocess.run(command, cwd=self.build_lib, env=environment | {"PYTHONPATH": path}, check=True)
        return None


def description(source: str) -> str:
    """The README for a package index, where a relative link leads nowhere. Without a `source` URL it names the file."""

    def link(match: re.Match[str]) -> str:
        is_image, text, target = match.groups()
        if source:
            return f"{is_image}[{text}]({source.rstrip('/')}/{target}{'?raw=true' * bool(is_image)})"
        return "" if is_image else f"`{target}`" if text == target else f"{text} (`{target.partition('#')[0]}`)"

    return re.sub(r"(!?)\[([^]\n]+)\]\(([^):]+)\)", link, Path("README.md").read_text(encoding="utf-8"))


if __name__ == "__main__":
    setup(
        cmdclass={"build_py": BuildWithKernels},
        long_description=description(os.environ.get("CHOLSOLVE_SOURCE_URL", "")),
        long_description_content_type="text/markdown",
    )

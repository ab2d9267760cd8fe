"""The one step that pyproject.toml cannot declare: a wheel carries compiled kernels."""

import os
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


setup(cmdclass={"build_py": BuildWithKernels})

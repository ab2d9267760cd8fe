import inspect
import re
import sys

import pytest
from support import ROOT, code_blocks, run

import cholsolve
from cholsolve.compat import cholmod, cholmod5
from cholsolve.compat import scipy as ours_for_scipy

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_KINDS = {"files.md": ["sh"], "petsc.md": ["sh"], "gradients.md": ["python torch", "python jax"]}
NEED_OTHERS = ("petsc.md", "packages.md")  # other suites run these


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p) and p.name not in NEED_OTHERS], ids=lambda p: p.name
)
def test_the_python_on_a_page_runs(page, tmp_path):
    run(sys.executable, "-c", "\n".join(code_blocks(page)), cwd=tmp_path)


def test_every_block_is_of_a_kind_that_a_test_runs():
    for page in PAGES:
        kinds = set(re.findall(r"^ *```(.*)", page.read_text(), re.MULTILINE)[::2])
        assert kinds <= {"python", *OTHER_KINDS.get(page.name, [])}, page.name


def test_every_public_name_and_member_has_help():
    for module in (cholsolve, cholmod, cholmod5, ours_for_scipy):
        for name in module.__all__:
            members = vars(item) if inspect.isclass(item := getattr(module, name)) else {}
            for each in [item, *(member for key, member in members.items() if not key.startswith("_"))]:
                assert each.__doc__, f"{name}: {each}"


def test_the_commands_for_files_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_blocks(page := ROOT / "docs/files.md")), {})
    commands = "".join(code_blocks(page, "sh")).replace("cholsolve ", f"{sys.executable} -m cholsolve ")
    assert "backward error" in run("bash", "-ec", commands).stdout


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w-]", "", text.lower().replace(" ", "-")) for text in headings], anchor


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    members = [name for kind in (cholsolve.Analysis, cholsolve.Factor) for name in vars(kind) if name[0] != "_"]
    calls = (cholsolve.analyze, cholsolve.Analysis.factor, cholsolve.Factor.refactor, cholsolve.Factor.solve)
    options = [
        p.name for call in calls for p in inspect.signature(call).parameters.values() if p.kind == p.KEYWORD_ONLY
    ]
    assert [name for name in cholsolve.__all__ + members + options if not re.search(rf"[`.]{name}\b", reference)] == []

"""What a package index and conda are told. `scripts/test sdist conda` builds both."""

import re
import runpy

import pytest
from support import ROOT

import cholsolve


@pytest.fixture
def description(monkeypatch):
    monkeypatch.chdir(ROOT)
    return runpy.run_path("setup.py")["description"]


def test_an_index_gets_whole_links_or_none(description):
    relative = re.findall(r"\]\((.*?)\)", (ROOT / "README.md").read_text())
    whole = re.findall(r"\]\((.*?)(?:\?raw=true)?\)", description("https://example.org/blob/v1/"))
    assert whole == [f"https://example.org/blob/v1/{target}" for target in relative]
    assert "](" not in description("") and "Installing (`docs/installing.md`)" in description("")


def test_the_conda_recipe_has_our_version_and_dependencies():
    recipe, project = ((ROOT / name).read_text() for name in ("conda/recipe.yaml", "pyproject.toml"))
    assert f"version: {cholsolve.__version__}\n" in recipe
    needed = re.findall(
        r'^ +"(\w+)(>=[\d.]+)[";](?!.*win32)', project.split("\ndependencies = [")[1].split("\n]")[0], re.MULTILINE
    )
    assert set(re.findall(r"- (\w+) (>=[\d.]+)", recipe.split("\n  run:")[1])) == set(needed) != set()

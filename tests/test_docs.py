"""The manual's code runs, and what it names exists."""

import inspect
import re
import sys
from types import ModuleType

import pytest
from helpers import ROOT

import lsgr_fd as lsgr

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(
        r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # PETSc finds a Python preconditioner by the name of its module.
    monkeypatch.setitem(sys.modules, "page", module := ModuleType("page"))
    names = vars(module)
    for block in blocks(page):
        exec(block, names)
    assert any(
        isinstance(value, lsgr.Solution | lsgr.ConvergenceTable)
        for value in names.values()
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    paths += [
        ROOT / name
        for name in re.findall(r"\b(?:demos|experiments|tests)/[a-z_/]+\.py", text)
    ]
    # Other Python files are named from the package's folder.
    paths += [
        ROOT / "lsgr_fd" / name.removeprefix("lsgr_fd/")
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", text)
        if not (ROOT / name).exists()
    ]
    assert [path for path in paths if not path.exists()] == []


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in lsgr.__all__ if f"`{name}" not in text] == []
    assert [name for name in lsgr.configs.__all__ if f"{name}(" not in text] == []


def test_the_api_page_has_every_parameter():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    shared = {*re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)}
    # A name's own row is the first that mentions it.
    calls = dict(re.findall(r"`(\w+)\(([^)`]*)\)`", text)[::-1])
    for name in calls.keys() & lsgr.__all__:
        listed = {*re.findall(r"\w+", calls[name]), "coefficients"}
        if "…" in calls[name]:
            listed |= shared
        if name in ("HJB", "FullyNonlinear"):
            listed |= {*re.findall(r"\w+", calls["Linear"])}
        assert {*inspect.signature(getattr(lsgr, name)).parameters} <= listed, name

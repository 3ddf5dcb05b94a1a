"""The manual's code runs, and what it names exists."""

import re

import pytest
from helpers import ROOT

import lsgr_fd as lsgr

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(
        r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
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
    assert [path for path in paths if not path.exists()] == []


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in lsgr.__all__ if f"`{name}" not in text] == []

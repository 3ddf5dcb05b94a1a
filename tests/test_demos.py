"""Every demo runs, passes its own check and draws its picture."""

import runpy

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

DEMOS = sorted(ROOT.glob("demos/*.py"))


@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_a_demo_checks_itself_and_draws(demo, tmp_path, monkeypatch):
    text = demo.read_text(encoding="utf-8")
    assert "\nassert " in text.replace("    ", "")
    assert "\nFor your own model, " in text
    if "from netgen" in text:
        pytest.importorskip("ngsPETSc")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(demo), run_name="__main__")
    plt.close("all")
    assert (tmp_path / f"{demo.stem}.png").stat().st_size > 5_000


def test_the_gallery_has_every_demo_and_its_picture():
    text = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert [demo.name for demo in DEMOS if f"demos/{demo.name}" not in text] == []
    pictures = {path.stem for path in ROOT.glob("docs/images/*.png")}
    assert pictures == {demo.stem for demo in DEMOS}
    assert [name for name in pictures if f"images/{name}.png" not in text] == []

"""Every script in experiments/ and paper_figures/ runs, at a small size."""

import csv
import re
import sys

import compare_forms
import draw
import paper_hjb
import paper_monge_ampere
import pytest
from helpers import ROOT, run


@pytest.fixture
def picture(tmp_path):
    yield tmp_path / "picture.png"
    assert (tmp_path / "picture.png").stat().st_size > 10_000


def test_quickstart(picture):
    script = ROOT / "experiments/quickstart.py"
    result = run(sys.executable, script, "--output", picture, "-lsgr_snes_monitor")
    found = re.search(r"error in Y (\S+), estimate (\S+)", result.stdout)
    # The error is against a closed form. It is O(h²) for h = 0.1, and η follows it.
    error, estimate = map(float, found.groups())
    assert error < 0.1**2 * 2 and 0.5 < estimate / error < 2
    assert "SNES Function norm" in result.stdout
    assert "unused" not in result.stdout + result.stderr


def test_the_comparison_of_the_forms():
    well, put = compare_forms.main(["exit_from_a_well", "perpetual_put"]).values()
    assert well["auto"] == "weak" and well["weak"] < well["least_squares"] / 100
    assert put["least_squares"] == "refused" and not put["warned"]
    assert 0.4 < well["ratio"] < 5


def test_the_papers_figures(tmp_path):
    for (_, k), table in paper_monge_ampere.main([0.1, 0.05], tmp_path).items():
        assert (
            min(table[f"{name}_order"][-1] for name in ("H1_u", "H1_g", "Y")) > k - 0.15
        )
    tables = paper_hjb.main([0.3, 0.1, 0.05], 20_000, tmp_path)
    adaptive, uniform = (tables["default", kind] for kind in ("adaptive", "uniform"))
    assert (
        paper_hjb.gain(uniform, adaptive, 15_000) > 3
        and paper_hjb.order(adaptive) > 1.6
    )
    draw.main(tmp_path, tmp_path)
    assert len(list(tmp_path.glob("figure?.png"))) == 3


def test_the_benchmarks_methods_agree(tmp_path):
    script = ROOT / "experiments/benchmark.py"
    options = ["--parts", "headline", "--n", 16, "--repeats", 1, "--output", tmp_path]
    run(sys.executable, script, *options)
    with open(tmp_path / "benchmark.csv") as file:
        errors = [float(row["L2"]) for row in csv.DictReader(file) if row["L2"]]
    assert len(errors) == 6 and max(errors) < 3 * min(errors) < 3e-5

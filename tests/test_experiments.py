"""The scripts in experiments/ and paper_figures/ run, at a small size."""

import csv
import itertools
import re
import sys

import numpy as np
import pytest
from helpers import CROWDED, ROOT, run


def output_of(script, *options):
    result = run(sys.executable, ROOT / script, *options)
    assert "AccuracyWarning" not in result.stderr
    return result.stdout


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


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
    problems = "exit_from_a_well", "perpetual_put"
    text = output_of("experiments/compare_forms.py", "--problems", *problems)
    heads, _, *rows = (re.split(r" *\| *", line) for line in text.splitlines()[:4])
    well, put = (dict(zip(heads, row, strict=True)) for row in rows)
    assert well["auto takes"] == "weak"
    assert float(well["weak"]) < float(well["least squares"]) / 100
    assert put["least squares"] == "refused" and not put["warns"]
    assert 0.4 < float(well["`max_error` / error"]) < 5


def test_the_papers_figures(tmp_path):
    output = "--output", tmp_path
    output_of("experiments/paper_monge_ampere.py", "--h", 0.1, 0.05, *output)
    for figure, k in itertools.product((1, 2), (1, 2)):
        last = table(tmp_path / f"figure{figure}_p{k}.csv")[-1]
        assert min(last[f"{name}_order"] for name in ("H1_u", "H1_g", "Y")) > k - 0.15
    sizes = "--h", 0.3, 0.1, 0.05, "--max-dofs", 20_000
    text = output_of("experiments/paper_hjb.py", *sizes, *output)
    assert float(re.findall(r"order of the estimate (\S+)", text)[-1]) > 1.6
    uniform, adaptive = (
        np.interp(np.log(15_000), np.log(rows["dofs"]), np.log(rows["Y"]))
        for kind in ("uniform", "adaptive")
        for rows in [table(tmp_path / f"figure3_default_{kind}.csv")]
    )
    assert np.exp(uniform - adaptive) > 3
    output_of("paper_figures/draw.py", "--results", tmp_path, *output)
    assert len(list(tmp_path.glob("figure?.png"))) == 3


def test_the_benchmarks_methods_agree(tmp_path):
    script = ROOT / "experiments/benchmark.py"
    options = ["--parts", "headline", "--n", 16, "--repeats", 1, "--output", tmp_path]
    run(sys.executable, script, *options, env=CROWDED)
    with open(tmp_path / "benchmark.csv") as file:
        errors = [float(row["L2"]) for row in csv.DictReader(file) if row["L2"]]
    assert len(errors) == 6 and max(errors) < 3 * min(errors) < 3e-5

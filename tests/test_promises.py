"""Programs that were written against the release 1014f58 work, and their files open.

Its names are held by test_interface.py, and its demos and manual by
scripts/check-release. These tests use that release's spellings alone.
"""

import json

import h5py
import numpy as np
import pytest
from firedrake import *
from helpers import ROOT, at, command_line, in_place, unit_square

import lsgr_fd as lsgr


def bowl(x):
    return dot(x, x)


@pytest.mark.parametrize(
    "problem",
    [
        lsgr.Linear(1, [1, 0], 1, lambda x: 4 + 2 * x[0] - bowl(x), bowl, {2: 2}),
        lsgr.MongeAmpere(4, bowl),
        lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) - 4, bowl, {2: 2}),
        lsgr.HJB(
            lambda x, a: a, None, None, 4, lsgr.Interval(1, 2, False), bowl, "inf"
        ),
        # A further argument with a default is the user's own, and is not u.
        lsgr.HJB(
            1, f=lambda x, a, k=4: k + a, controls=lsgr.Finite([0, 1]), dirichlet=bowl
        ),
        lsgr.MongeAmpere(lambda x, a=2, b=2: a * b, bowl),
    ],
)
def test_arguments_keep_their_places(problem):
    solution = lsgr.solve(problem, unit_square(4))
    assert solution.method == "least_squares"
    assert solution.errors(bowl)["Y"] < 1e-6


@pytest.mark.parametrize("base", [lsgr.Problem, lsgr.FullyNonlinear])
@pytest.mark.parametrize("declared", [(), ("reaction", "rates", "events")])
def test_a_subclass_keeps_names_that_are_no_options_of_a_problem(base, declared):
    class Own(base):
        keywords = (*base.keywords, *declared)
        fraction, rates, events = 0.5, 0.5, 1

        def reaction(self, x):
            return 2

        def F(self, x, u, p, H):
            return tr(H) - self.fraction - self.rates - self.events - self.reaction(x)

        def residual(self, x, u, p, H):
            return self.F(x, u, p, H)

    assert lsgr.solve(Own(dirichlet=bowl), unit_square(4)).errors(bowl)["Y"] < 1e-6


@pytest.mark.parametrize("method", ["least_squares", "weak"])
def test_options_keep_their_keys_and_prefixes(method):
    problem = lsgr.MongeAmpere(lambda x: 4 + x[0], bowl)
    options = {"snes_decrease_tol": 1e-6, "snes_max_it": 30, "ksp_rtol": 1e-9}
    prefix = "mine_weak_" if method == "weak" else "mine_"
    with command_line(**{f"{prefix}snes_max_it": 17}):
        solver = lsgr.Solver(
            problem,
            unit_square(4),
            method=method,
            solver_parameters=lsgr.configs.direct() | options,
            options_prefix="mine_",
        )
        solution = solver.solve()
    assert solver.snes.max_it == 17 and solver.snes.ksp.rtol == 1e-9
    estimate, gradient_norm, linear_iterations = solution.history[-1]
    assert estimate == pytest.approx(solution.estimate) and gradient_norm >= 0
    assert linear_iterations == solution.linear_iterations[-1]


def test_results_keep_their_shapes():
    problem = lsgr.Linear(1, c=1, f=-2, neumann=0)
    solution = lsgr.solve(problem, unit_square(4))
    assert solution and at(solution.u, 0.3, 0.3) == pytest.approx(2)
    density = lsgr.stationary_density(problem, solution)
    assert isinstance(density, Function) and at(density, 0.3, 0.4) == pytest.approx(1)
    run = lsgr.evolve(problem, solution.mesh, initial=solution, times=[0, 1, 2])
    assert [(t, step.time) for t, step in run] == [(1, 1), (2, 2)]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_file_opens_whole_and_survives_being_saved_again(version, tmp_path):
    """All that the file holds is read by Firedrake and h5py alone, and compared."""
    path = ROOT / f"tests/data/format{version}.h5"
    with h5py.File(path) as file:
        assert file["lsgr_fd"].attrs["format"] == version
        record = json.loads(file["lsgr_fd"].attrs["record"])
    with CheckpointFile(str(path), "r") as file:
        mesh = file.load_mesh(record.pop("mesh"))
        fields = {
            name: file.load_function(mesh, name) for name in record.pop("functions")
        }
    (first := lsgr.load(path)).save(tmp_path / "again.h5")
    for loaded in (first, lsgr.load(tmp_path / "again.h5")):
        time, previous = loaded._previous or (None, None)
        parts = [*loaded] if record.get("regimes") else []
        found = {name: getattr(loaded, name, None) for name in (*fields, *record)}
        found |= {
            f"{k}_{j}": v for j, part in enumerate(parts) for k, v in vars(part).items()
        }
        found |= {"previous": previous, "previous_time": time, "boundary_names": []}
        found |= {
            "history": [*map(list, loaded.history)],
            "regimes": [p.estimate for p in parts],
        }
        assert {name: found[name] for name in record} == record
        for name, field in fields.items():
            assert found[name].ufl_element() == field.ufl_element(), name
            assert np.array_equal(in_place(field), in_place(found[name])), name

"""A run for each kind of step, for the tests of what a yielded solution puts off."""

from collections import Counter

import firedrake as fd
import numpy as np
import pytest

import lsgr_fd as lsgr
from lsgr_fd.kernels.search import Search

STEERING = lsgr.Interval(-1, 1)


def steered(noise, k, w, **more):
    return lsgr.HJB(
        A=noise,
        b=lambda x, a: [k * a],
        f=lambda x, a: a * a / 50 - w * (1 + a / 9),
        controls=STEERING,
        neumann=0,
        **more,
    )


# Each has a problem of a Constant and a Function, and a `method`.
RUNS = {
    "linear": (lambda k, w: lsgr.Linear(k / 9, f=w, lower_obstacle=-w), "auto"),
    "weak": (lambda k, w: steered(0.2, k, w, lower_obstacle=0.3 * w), "weak"),
    "least_squares": (lambda k, w: steered(0.2, k, w), "least_squares"),
    "chain": (lambda k, w: steered(lambda x, a: (2 + a) / 999, k, w), "monotone"),
    "explicit": (lambda k, w: steered(0, k, w, lower_obstacle=0.3 * w), "auto"),
    "regimes": (
        lambda k, w: lsgr.Regimes(
            [steered(s, k, w) for s in (0.2, 0.3)], [[-1, 1], [1, -1]]
        ),
        "weak",
    ),
}


def interval(comm):
    return fd.UnitIntervalMesh(12, comm=comm)


def run_of(name, mesh):
    """Return the solutions of a run as they come, and what changes all that it read."""
    problem, method = RUNS[name]
    k, x = fd.Constant(1), fd.SpatialCoordinate(mesh)[0]
    w = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x / 9)
    run = lsgr.evolve(
        problem(k, w),
        mesh,
        initial=lambda x: abs(x[0] - 0.45) + 0.3,
        times=[0, 0.02, 0.04],
        time_error=None if name == "explicit" else np.inf,
        method=method,
        warn=False,
    )

    def change():
        k.assign(-3), w.assign(7)
        mesh.coordinates.dat.data[:] *= 3

    return (solution for _, solution in run), change


def members(solution):
    """Return the numbers of all that one rank may read alone."""
    found = [solution.estimate, solution.iterations]
    for name in ("g", "indicators", "control", "contact"):
        if (f := getattr(solution, name)) is not None:
            found += f.dat.data_ro.ravel().tolist()
    for part in solution if solution.u.ufl_shape else ():
        found += members(part)
    assert str(solution)
    return found


def counted(monkeypatch):
    """Count the Functions that are made, by name; for a control, its searches."""
    work, make, search = Counter(), fd.Function.__init__, Search.run

    def made(self, *given, **named):
        make(self, *given, **named)
        work.update({self.name()} & {"g", "indicators", "contact"})

    def searched(self, *given, **named):
        work.update(["control"] * (type(self) is Search and self.width == 1))
        return search(self, *given, **named)

    monkeypatch.setattr(fd.Function, "__init__", made)
    monkeypatch.setattr(Search, "run", searched)
    return work


def check_late_reads(name, comm, reads):
    """Compare what the ranks that it `reads` on find at the end, and found at once."""
    # The runs share a mesh, since PT-Scotch may divide an equal one in another way.
    mesh = interval(comm)
    wanted = [*map(members, run_of(name, mesh)[0])]
    solutions, change = run_of(name, mesh)
    solutions = [*solutions]
    for solution in solutions:
        solution.u.assign(0)
    change()
    for solution, values in zip(solutions * reads, wanted, strict=False):
        assert members(solution) == pytest.approx(values, abs=1e-6)

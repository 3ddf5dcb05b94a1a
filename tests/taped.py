"""Problems with their data, and the comparison of gradients with differences."""

import warnings
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import nodal_values

import lsgr_fd as lsgr


@contextmanager
def recording():
    """Annotate on a new tape. The meshes are coarse on purpose, so nothing warns."""
    with set_working_tape() as tape, warnings.catch_warnings():
        warnings.simplefilter("ignore", lsgr.AccuracyWarning)
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


def field(mesh, size=1.0, degree=1):
    f = Function(FunctionSpace(mesh, "CG", degree))
    f.dat.data[:] = size * nodal_values(f, lambda x: 1 + 0.3 * sin(2 * x[0] + x[1]))
    return f


def cost(solution):
    return assemble((solution.u**2 + solution.g[0] * solution.g[1]) * dx(degree=4))


def scaled(datum, factor):
    if isinstance(datum, Constant):
        return Constant(factor * datum.values().reshape(datum.ufl_shape))
    result = Function(datum.function_space())
    for new, old in zip(result.dat, datum.dat, strict=True):
        new.data[...] = factor * old.data_ro
    return result


def direction(datum):
    result = scaled(datum, 1)
    for part in result.dat:
        part.data[...] = np.where(part.data_ro == 0, 1, part.data_ro)
        part.data[...] *= np.random.default_rng(0).uniform(0.2, 1, part.data_ro.shape)
    return result


def moved(datum, way, step):
    result = scaled(datum, 1)
    for part, change in zip(result.dat, way.dat, strict=True):
        part.data[...] += step * change.data_ro
    return result


@contextmanager
def changed(datum, way, step):
    """Move a datum itself for a while, as a user would."""
    kept = scaled(datum, 1)

    def write(source):
        for part, values in zip(datum.dat, source.dat, strict=True):
            part.data[...] = values.data_ro

    write(moved(datum, way, step))
    try:
        yield
    finally:
        write(kept)


def fresh(compute, data, ways, step, recorded=False):
    """Return the functional for moved data, from a call that replays nothing.

    One that is `recorded`, on a tape of its own, iterates on to the discrete root.
    """
    with ExitStack() as stack:
        for datum, way in zip(data, ways, strict=True):
            stack.enter_context(changed(datum, way, step))
        with recording():
            if not recorded:
                pause_annotation()
            return float(compute())


def difference(compute, datum, way, h, recorded=False):
    ahead, behind = (fresh(compute, [datum], [way], step, recorded) for step in (h, -h))
    return (ahead - behind) / (2 * h)


def reduced_functional(data, compute):
    with recording():
        controls = [Control(datum) for datum in data]
        return ReducedFunctional(compute(), controls)


def check(data, compute, taylor=False, h=1e-4):
    """Compare each datum's derivative with differences of fresh solves."""
    reduced, ways = reduced_functional(data, compute), list(map(direction, data))
    for i, found in enumerate(reduced.derivative()):
        # A searched control has eight digits, which a shorter step would show.
        slope = difference(compute, data[i], ways[i], h, recorded=True)
        assert slope != 0
        assert ways[i]._ad_dot(found) == pytest.approx(slope, rel=2e-4, abs=0), i
    if taylor:
        assert taylor_test(reduced, data, [scaled(w, 0.1) for w in ways]) > 1.9


def linear(mesh):
    other = UnitSquareMesh(3, 5, comm=mesh.comm)
    a, k, r = field(mesh), field(other, degree=2), field(mesh)
    b, c = Constant([3, -1]), Function(FunctionSpace(mesh, "R", 0), val=2)
    return [a, k, r, b, c], lsgr.Linear(
        A=[[a, 0.2], [0.2, 2]],
        b=b + grad(k),
        c=c * k,
        f=a - 3,
        dirichlet={1: r, 3: 2 * r},
        neumann={2: r},
        robin={4: lsgr.Robin(a, c)},
    )


def monge_ampere(mesh):
    f, r = field(mesh, 3), field(mesh, 0.1, degree=2)
    return [f, r], lsgr.MongeAmpere(f=f, dirichlet=lambda x: r + dot(x, x))


def hjb(mesh):
    a, bound, c = field(mesh), Constant(0.4), Constant(1)
    return [a, bound, c], lsgr.HJB(
        A=lambda x, alpha: [[a + alpha, 0], [0, 1]],
        b=lambda x, alpha: [3 * alpha, c],
        c=c,
        f=lambda x, alpha: alpha**2 - 9 * a * x[0],
        controls=lsgr.Interval(-0.3, bound),
        dirichlet={(1, 2): lambda x: c * x[1]},
        neumann=0,
    )


def savings(mesh):
    interest, discount = field(mesh, 0.025), Constant(0.05)
    return [interest, discount], lsgr.HJB(
        A=[[0, 0], [0, 0.01]],
        b=lambda x, a: [x[1] + interest * x[0] - a, 0.3 * (1 - x[1])],
        c=discount,
        f=lambda x, a: 1 / a,
        controls=lsgr.Interval(0.01, 5),
        confined=(1, 2),
        neumann=0,
    )


def steered_jumps(mesh):
    rate, reach, bound = field(mesh), Constant(0.37), Constant(0.1)
    return [rate, reach, bound], lsgr.HJB(
        A=0.3,
        b=lambda x, a: [a, 0],
        c=1,
        f=lambda x, a: a**2 - 4 * x[0] * x[1],
        controls=lsgr.Interval(-1, bound),
        jumps=lsgr.Jumps(rate, lambda x: reach * x),
        neumann=0,
    )


def obstacle(mesh):
    floor, f = field(mesh, -0.03), Constant(1)
    return [floor, f], lsgr.Linear(A=1, f=f, lower_obstacle=floor)


def order_of_the_remainder(functional, control, direction):
    """Return the order in Taylor's test of what `functional()` records."""
    with set_working_tape():
        continue_annotation()
        try:
            reduced = ReducedFunctional(functional(), Control(control))
        finally:
            pause_annotation()
        return taylor_test(reduced, control, direction)

"""Derivatives of pointwise values by the Constants and Functions that they read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake import Cofunction, Function
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.cells import space_of_shape
from ..geometry.fields import is_nodal, mesh_of, nodal, split_derivative
from ..geometry.points import Points
from ..problems.coefficients import INTERPOLATED, is_uniform
from ..problems.data.parameters import PRESENT, Parameters
from ..problems.data.reads import data_in
from ..support.compat.names import constant_derivative
from ..support.parallel import anywhere, total
from .differences import sizes, slope

Values = Callable[[], np.ndarray]
"""Reads the data again, and returns a row of values for each point; collective."""


class Term(NamedTuple):
    """Values that read the data at these points, and a functional's slopes by them."""

    samplers: list[Points]
    values: Values
    seeds: np.ndarray


def derivative_by(
    comm: MPI.Comm, datum: Expr, terms: list[Term], parameters: Parameters = PRESENT
) -> Any:
    """Return the derivative of Σ values · seeds by a Constant or a Function."""
    if is_uniform(datum):
        return _by_uniform(comm, datum, terms)
    result = Cofunction(datum.function_space().dual())
    for samplers, values, seeds in terms:
        # That shows which Functions are sampled.
        values()
        for points in samplers:
            _by_function(datum, points, values, seeds, result, parameters)
    read = (
        split_derivative(e)[0] for t in terms for p in t.samplers for e in p.sampled
    )
    for f in [f for f in dict.fromkeys(read) if _interpolates(f, datum)]:
        result += _pulled_back(derivative_by(comm, f, terms), f, datum)
    return result


def _interpolates(f: Expr, datum: Function) -> bool:
    inside = isinstance(f, Function) and f in INTERPOLATED
    return inside and any(e is datum for e in data_in([f]))


def _pulled_back(loads: Cofunction, f: Function, datum: Function) -> Cofunction:
    """Return the derivative by a datum, given that by an interpolant f of it."""
    expression, result = INTERPOLATED[f], Cofunction(datum.function_space().dual())
    for inner in sorted(extract_type(expression, Function), key=Function.count):
        if inner is datum or _interpolates(inner, datum):
            test = fd.TestFunction(inner.function_space())
            change = expand_derivatives(ufl.derivative(expression, inner, test))
            found = fd.assemble(fd.interpolate(change, loads))
            result += found if inner is datum else _pulled_back(found, inner, datum)
    return result


def _by_uniform(comm: MPI.Comm, c: Expr, terms: list[Term]) -> Any:
    """Return the derivative of the sum of values · seeds by a Constant or a Real.

    It has the type that pyadjoint expects.
    """
    kept = np.array(c.dat.data_ro)
    result = np.zeros(kept.size)
    scales = sizes(MPI.COMM_SELF, kept.reshape(-1, 1))
    for _, values, seeds in terms:
        centre = values()
        for i, unit in enumerate(np.eye(kept.size)):

            def at(
                step: np.ndarray, unit: np.ndarray = unit, f: Values = values
            ) -> Any:
                c.dat.data[...] = kept + (step * unit).reshape(kept.shape)
                try:
                    return f()
                finally:
                    c.dat.data[...] = kept

            change = slope(comm, at, centre, scales[i : i + 1])
            result[i] += total(comm, _contracted(comm, change, seeds))
    if not isinstance(c, Function):
        return constant_derivative(result.reshape(c.ufl_shape))
    derivative = Cofunction(c.function_space().dual())
    derivative.dat.data[...] = result.reshape(kept.shape)
    return derivative


def _by_function(
    f: Function,
    points: Points,
    values: Values,
    seeds: np.ndarray,
    out: Cofunction,
    parameters: Parameters,
) -> None:
    """Add the derivative of values · seeds by f, as it is sampled at the points."""
    comm = points.mesh.comm
    for field in [e for e in points.sampled if split_derivative(e)[0] is f]:
        sample, centre = points.sample(field, "a coefficient", parameters), values()
        loads, scale = np.zeros_like(sample), sizes(comm, sample)
        for i, unit in enumerate(np.eye(sample.shape[1])):

            def at(step: np.ndarray, unit: np.ndarray = unit, e: Expr = field) -> Any:
                points.shifts[e] = step[:, None] * unit
                try:
                    return values()
                finally:
                    points.shifts.clear()

            loads[:, i] = _contracted(comm, slope(comm, at, centre, scale), seeds)
        _spread(field, points, loads, out)


def _contracted(comm: MPI.Comm, change: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    found = np.einsum("pi,pi->p", np.where(seeds != 0, change, 0), seeds)
    if anywhere(comm, ~np.isfinite(found)):
        raise ValueError(
            "The problem has no derivative by a Control at its present value: a change "
            "to either side makes the data invalid. Start from another value."
        )
    return found


def _spread(field: Expr, points: Points, loads: np.ndarray, out: Cofunction) -> None:
    """Add the transpose of `Points.sample`, applied to the loads."""
    f, order = split_derivative(field)
    if is_nodal(f):
        out.dat.data[:] += points.spread(f, order, loads).reshape(out.dat.data.shape)
        return
    test = fd.TestFunction(f.function_space())
    if mesh_of(f) is points.mesh and points.space is not None:
        V = space_of_shape(points.mesh, points.space.ufl_element(), field.ufl_shape)
        test = ufl.replace(field, {f: test})
    else:
        copy = nodal(f)
        V, loads = copy.function_space(), points.spread(copy, order, loads)
    dual = Cofunction(V.dual())
    dual.dat.data[:] = loads.reshape(dual.dat.data.shape)
    out += fd.assemble(fd.interpolate(test, dual))

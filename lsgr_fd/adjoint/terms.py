"""The derivatives of a functional J by the data, as a sum of pointwise terms.

Data enter a calculation only through kernels. So, given the derivatives of J by the
kernels' outputs, the chain rule gives those by the Constants, and by the values of the
Functions at the points. The transpose of sampling takes these to the nodes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..geometry.cells import space_of_shape
from ..geometry.fields import is_nodal, mesh_of, nodal, split_derivative
from ..geometry.points import Points
from ..kernels.derivatives import jacobian, terminals_of
from ..kernels.pointwise import Pointwise
from ..kernels.printer import size
from ..problems.coefficients import INTERPOLATED, is_uniform
from ..problems.data.parameters import Parameters, Shift, fill, values_of
from ..problems.data.reads import data_in
from ..support.parallel import anywhere
from .differences import Differential, contracted, sizes, slope

Datum: TypeAlias = Constant | Function


class Term(NamedTuple):
    """A kernel at some points, which UFL differentiates.

    Attributes
    ----------
    seeds
        The derivatives of J by the term's values, a row to a point.
    inputs
        The values of the kernel's symbols.
    then
        The differential of any further map, from the kernel's outputs to the values.
    """

    kernel: Pointwise
    points: Points
    seeds: np.ndarray
    inputs: Sequence[np.ndarray] = ()
    then: Differential = np.asarray

    def changes(self, by: Sequence[Expr]) -> Iterator[np.ndarray]:
        """Yield the values' derivative by each component of terminals or symbols."""
        found = jacobian(self.kernel, self.points, self.inputs, by)
        return map(self.then, np.moveaxis(found, 2, 0))


class DifferencedTerm(NamedTuple):
    """Values that no one kernel gives, as where a bisection calls it many times.

    Attributes
    ----------
    kernel
        One that has the same data, and the `Parameters` to differentiate at.
    values
        A pure function, whose rows read the Functions at their own point alone.
    """

    kernel: Pointwise
    points: Points
    seeds: np.ndarray
    values: Callable[[Parameters], np.ndarray]

    def changes(self, by: Sequence[Expr]) -> Iterator[np.ndarray]:
        """Yield the values' derivative by each component of some terminals."""
        centre = self.values(self.kernel.parameters)
        for e in by:
            yield from self._by_components(e, centre)

    def _by_components(self, e: Expr, centre: np.ndarray) -> Iterator[np.ndarray]:
        parameters, points = self.kernel.parameters, self.points

        def at(unit: np.ndarray, step: np.ndarray) -> np.ndarray:
            if is_uniform(e):
                moved = parameters.with_values([(e, parameters[e] + step * unit)])
            else:
                moved = parameters.shifted(Shift(e, points.x, step[:, None] * unit))
            return self.values(moved)

        if is_uniform(e):
            scales = sizes(fd.COMM_SELF, parameters[e][:, None])[:, None]
        else:
            sample = points.sample(e, "a coefficient", parameters)
            scales = np.tile(sizes(points.mesh.comm, sample), (size(e), 1))
        for unit, scale in zip(np.eye(size(e)), scales, strict=True):
            yield slope(points.mesh.comm, partial(at, unit), centre, scale)


Terms = Iterable[Term | DifferencedTerm]


def pullback(term: Term | DifferencedTerm, by: Sequence[Expr]) -> list[np.ndarray]:
    """Return J's derivatives by each of some terminals, at each of a term's points."""
    if not by:
        return []
    found = np.column_stack([contracted(term.seeds, c) for c in term.changes(by)])
    return np.split(found, np.cumsum([*map(size, by)])[:-1], axis=1)


def identity(f: Function, nodes: Points, seeds: np.ndarray, at: Parameters) -> Term:
    """Return the term of a Function's own values."""
    return Term(Pointwise([f]).bind(at), nodes, seeds)


def derivatives(terms: Terms, data: Sequence[Datum]) -> dict[Datum, np.ndarray]:
    """Return those of J by some data, laid out as `values_of` has them; collective."""
    found = {datum: np.zeros_like(values_of(datum)) for datum in data}
    for term in terms:
        terminals, parameters = terminals_of(term.kernel), term.kernel.parameters
        inside = data
        if isinstance(term, DifferencedTerm):
            # Its difference by a Constant moves the interpolants of that too.
            constants = filter(is_uniform, data_in(terminals))
            terminals = [*dict.fromkeys([*terminals, *constants])]
            inside = [datum for datum in data if not is_uniform(datum)]
        by = [e for e in terminals if e in found or _reads(e, inside)]
        for e, loads in zip(by, pullback(term, by), strict=True):
            comm = term.points.mesh.comm
            if anywhere(comm, ~np.isfinite(loads)):
                raise ValueError(
                    "The problem has no finite derivative by a Control at its present "
                    "value. Start from another value."
                )
            if is_uniform(e):
                found[e] += comm.allreduce(loads.sum(axis=0))
                continue
            f = split_derivative(e)[0]
            loads = _spread(e, term.points, loads, parameters)
            for datum, part in _through_interpolants(f, loads, inside, parameters):
                found[datum] += part
    return found


def _reads(e: Expr, data: Sequence[Datum]) -> bool:
    return not set(data_in([e])).isdisjoint(data)


def _spread(
    field: Expr, points: Points, loads: np.ndarray, parameters: Parameters
) -> np.ndarray:
    """Return the transpose of `Points.sample`, applied to the loads."""
    datum, order = split_derivative(field)
    if is_nodal(f := parameters.function(datum)):
        return points.spread(f, order, loads).ravel()
    test = fd.TestFunction(f.function_space())
    if mesh_of(f) is points.mesh and points.space is not None:
        V = space_of_shape(points.mesh, points.space.ufl_element(), field.ufl_shape)
        test = ufl.replace(field, {datum: test})
    else:
        copy = nodal(f)
        V, loads = copy.function_space(), points.spread(copy, order, loads)
    fill(dual := Cofunction(V.dual()), loads.ravel())
    return values_of(fd.assemble(fd.interpolate(test, dual)))


def _through_interpolants(
    f: Function, loads: np.ndarray, data: Sequence[Datum], parameters: Parameters
) -> Iterator[tuple[Datum, np.ndarray]]:
    """Yield the derivatives by the data, given that by one or by an `interpolate`."""
    if f not in INTERPOLATED:
        yield f, loads
        return
    V, copies = f.function_space(), parameters.substitutes(INTERPOLATED[f])
    expression = ufl.replace(INTERPOLATED[f], copies)
    fill(dual := Cofunction(V.dual()), loads)
    for inner, copy in copies.items():
        if not _reads(inner, data):
            continue
        if is_uniform(inner):
            c = ufl.variable(copy)
            change = ufl.diff(ufl.replace(expression, {copy: c}), c)
            parts = (change[..., *i] for i in np.ndindex(c.ufl_shape))
            sums = [values_of(Function(V).interpolate(e)) @ loads for e in parts]
            yield inner, V.comm.allreduce(np.array(sums))
        else:
            test = fd.TestFunction(copy.function_space())
            change = expand_derivatives(ufl.derivative(expression, copy, test))
            found = values_of(fd.assemble(fd.interpolate(change, dual)))
            yield from _through_interpolants(inner, found, data, parameters)

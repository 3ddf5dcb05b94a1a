"""A pair (u, g) at the points of a quadrature rule, and its distance from a formula."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, SpatialCoordinate
from ufl.core.expr import Expr

from ..geometry.cells import Cells, cell_values, reference_nodes, tabulate
from ..geometry.points import Points
from ..kernels.pointwise import Pointwise
from ..problems.coefficients import Coefficient, as_expression, gradient
from ..problems.data.parameters import PRESENT
from ..support.parallel import largest, refuse, total


class Sample(NamedTuple):
    """The values on a range of cells, each by (cell, point, ...)."""

    cells: slice
    u: np.ndarray
    Du: np.ndarray
    g: np.ndarray
    Dg: np.ndarray


def samples(cells: Cells, u: Function, g: Function, X: np.ndarray) -> Iterator[Sample]:
    """Yield u, g and their derivatives at reference points; collective."""
    u_values, g_values = cell_values(u), cell_values(g)
    for part in cells.chunks():
        value, derivative = cells.jet(u, u_values, X, part)
        yield Sample(
            part, value[..., 0], derivative[:, :, 0], *cells.jet(g, g_values, X, part)
        )


def errors(
    u: Function, g: Function, exact: Coefficient, exact_g: Function | None = None
) -> dict[str, float]:
    """Return the norms of u − exact and g − exact_g, which is ∇exact if omitted."""
    mesh = u.function_space().mesh()
    cells = Cells(mesh)
    value = as_expression("exact", exact, (), x=SpatialCoordinate(mesh))
    derivative = gradient(value, cells.d)
    field = derivative if exact_g is None else exact_g
    kernel = Pointwise(
        [value, derivative, field, gradient(field, cells.d)], name="`exact`"
    ).bind(PRESENT)
    X, weights = cells.rule(2 * u.ufl_element().degree() + 4)
    squares = np.zeros(4)
    for part, *found in samples(cells, u, g, X):
        x = cells.points(X, part).reshape(-1, cells.d)
        values = kernel(Points(mesh, x, rule=(np.arange(cells.count)[part], X)))
        refuse(
            mesh.comm,
            ~np.isfinite(values).all(axis=1),
            x,
            "`exact` or one of its first two derivatives is NaN or infinite at {}. "
            "Guard it with conditional.",
        )
        wanted = np.split(values, [1, 1 + cells.d, 1 + 2 * cells.d], axis=1)
        measure = cells.measure(X, weights, part).ravel()
        for i, (a, b) in enumerate(zip(found, wanted, strict=True)):
            squares[i] += measure @ ((a.reshape(b.shape) - b) ** 2).sum(axis=1)
    squares = np.array([total(mesh.comm, square) for square in squares])
    parts = {"L2_u": [0], "H1_u": [0, 1], "L2_g": [2], "H1_g": [2, 3], "Y": range(4)}
    norms = {name: float(np.sqrt(squares[list(i)].sum())) for name, i in parts.items()}
    return norms | {"Linf_u": _largest_error(cells, u, value)}


def _largest_error(cells: Cells, u: Function, exact: Expr) -> float:
    """Return max |u − exact| on a lattice in each cell, where `exact` has a value.

    That has 2k intervals along an edge, and so holds u's equispaced nodes and the
    points midway between them, where the error of interpolation peaks.
    """
    mesh, intervals = cells.mesh, 2 * max(u.ufl_element().degree(), 2)
    X = reference_nodes(FunctionSpace(mesh, "CG", intervals, variant="equispaced"))
    kernel, most = Pointwise([exact], name="`exact`").bind(PRESENT), 0.0
    values, table = cell_values(u)[..., 0], tabulate(u.function_space(), X)
    for part in cells.chunks():
        x = cells.points(X, part).reshape(-1, cells.d)
        rule = np.arange(cells.count)[part], X
        wanted = kernel(Points(mesh, x, strict=False, rule=rule))
        gaps = abs((values[part] @ table.T).ravel() - wanted.ravel())
        most = gaps[np.isfinite(gaps)].max(initial=most)
    return largest(mesh.comm, most)

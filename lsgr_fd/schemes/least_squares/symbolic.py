"""The functional's terms as UFL in u and g, for Firedrake's form compiler."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import firedrake as fd
import ufl
from ufl import as_vector, dot
from ufl.algorithms import expand_derivatives, replace
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ...elements.elements import Elements
from ...elements.rim import Patch
from ...elements.state import Parts, state_of
from ...geometry.fields import mesh_of
from ...kernels.element import Fields
from ...problems.coefficients import INTERPOLATED, NAMES, gradient, is_uniform
from ...problems.control_set import ControlSet
from ...problems.equation import Equation
from ...problems.jet import diffusion, equation_scale, slices
from ...support.compat.names import StepFunction
from ...support.parallel import anywhere
from ..stage import FIRST_FLOOR
from .functional import Terms, gradient_weight

PLAIN = {"mode": "vanilla"}
"""TSFC's factorisations would double the time to compile these terms."""

# The floor under the diffusion of a continuous set is read from so many controls.
_FEW_CONTROLS = 3


def check_symbolic(expression: Expr, mesh: fd.MeshGeometry, user: str) -> None:
    """Raise `ValueError` if a form on this mesh cannot hold an expression."""
    for e in unique_pre_traversal(expression):
        if isinstance(e, StepFunction):
            data, what = e.table, "from_grid's data"
        elif isinstance(e, fd.Function) and e in INTERPOLATED:
            data, what = e, "a symbolic interpolate"
        elif (
            isinstance(e, fd.Function) and not is_uniform(e) and mesh_of(e) is not mesh
        ):
            data, what = e, "a Function on another mesh"
        else:
            continue
        raise ValueError(
            f"`{NAMES.get(data, 'problem')}` reads {what}, which {user} cannot write "
            "as a form. Give it as a Function on this mesh."
        )
    if other := {
        mesh_of(x) for x in extract_type(expression, ufl.SpatialCoordinate)
    } - {mesh}:
        raise ValueError(
            f"`problem` reads the coordinate of the mesh {other.pop().name}, which "
            f"{user} cannot write as a form. Give its coefficients as callables of x."
        )


def cell_size(elements: Elements) -> Expr:
    """Return h."""
    cells = elements.cells
    if not cells.affine:
        return elements.by_cell(cells.sizes, "h")
    return (fd.CellVolume(cells.mesh) / cells.reference.volume()) ** (1 / cells.d)


def pair_fields(u: Expr, g: Expr) -> Fields:
    """Return u and g with their gradients."""
    return Fields(u, ufl.grad(u), g, ufl.grad(g))


def floor_of(equation: Equation) -> Expr:
    """Return the least diffusion that γ divides by, where a solve would leave it."""
    controls, operator = equation.controls, equation.operator
    if not (controls and operator):
        return ufl.zero()
    view = ControlSet(controls)
    values = (ControlSet(controls, _FEW_CONTROLS) if view.sides else view).expressions()
    sizes = [replace(diffusion(operator.A), {equation.jet.alpha: a}) for a in values]
    least, most = reduce(ufl.min_value, sizes), reduce(ufl.max_value, sizes)
    return ufl.conditional(ufl.gt(least, 0), 0, FIRST_FLOOR * most)


def cell_terms(
    equation: Equation,
    z: Fields,
    held: Fields,
    controls: list[Expr],
    h: Expr,
    scales: tuple[Expr, Expr] | None,
) -> Terms:
    """Return the terms in the cells, for the best of these controls.

    The weights, and a rule's control, read `held`. It has the values of z, but is not
    differentiated. `scales` are the size of the domain and the least 1/γ, if there are
    weights.
    """
    jet, (p, hessian), d = equation.jet, slices(equation.jet.d), equation.jet.d
    state, frozen = (state_of(f, [equation.theta])[:-d] for f in (z, held))
    fixed = {jet.state: as_vector(frozen), jet.h: h, jet.floor: floor_of(equation)}
    if jet.nudge is not None:
        fixed[jet.nudge] = ufl.zero(*jet.nudge.ufl_shape)

    def N(entries: list[Expr]) -> Expr:
        mapping = fixed | {jet.variable: as_vector(entries)}
        choices = [mapping | {jet.alpha: a} for a in controls] or [mapping]
        best = ufl.max_value if equation.sense > 0 else ufl.min_value
        return reduce(best, [replace(equation.residual, choice) for choice in choices])

    μ = γ = 1
    if scales:
        variables = [*map(ufl.variable, frozen)]
        there = N(variables)
        slopes = [expand_derivatives(ufl.diff(there, v)) for v in variables]
        A = ufl.as_matrix([slopes[hessian][d * i : d * (i + 1)] for i in range(d)])
        b, c, (L, least) = as_vector(slopes[p]), -slopes[0], scales
        if not equation.self_scaled:
            γ = 1 / ufl.max_value(equation_scale(A, b, c, h), least)
        μ = gradient_weight(A, b, c, γ, L)
    return Terms.of(Parts(z.Du - z.g, z.Dg, N(state)), μ, γ)


def side_term(patch: Patch, z: Fields, h: Expr, data: bool = True) -> Expr:
    """Return a side's B as a vector; without its `data`, the part that is linear."""
    n, (value, *robin) = fd.FacetNormal(patch.elements.mesh), patch.given.values
    value = value if data else ufl.zero()
    if patch.given.kind == "dirichlet":
        slip = z.g - gradient(value, patch.d)
        return slip - dot(slip, n) * n
    k, β = [*robin, *[ufl.zero(), n][len(robin) :]]
    return as_vector(
        [(dot(β, z.g) + k * z.u - value) / (ufl.sqrt(dot(β, β)) + abs(k) * h)]
    )


def markers_of(patch: Patch, user: str) -> tuple[int, ...] | None:
    """Return a patch's boundary ids, or None for the whole boundary; collective."""
    facets, given = patch.facets, patch.given
    if not anywhere(patch.comm, ~patch.mask):
        return None
    ids = [
        i
        for i, mask in facets.marked.items()
        if not anywhere(patch.comm, mask & ~patch.mask)
    ]
    if anywhere(
        patch.comm,
        patch.mask & ~sum((facets.marked[i] for i in ids), 0 * patch.mask).astype(bool),
    ):
        raise ValueError(
            f"`{given.kind}` holds on facets that no boundary marker names alone, as "
            f"with `Where`, so {user} cannot name them in a form. Give them a marker."
        )
    return tuple(ids)


def measured(
    patches: list[Patch], user: str
) -> Iterator[tuple[Patch, ufl.Measure, Any]]:
    """Yield each patch with its measure, and its place for a `DirichletBC`."""
    for patch in patches:
        ids, elements = markers_of(patch, user), patch.elements
        measure = fd.ds(
            ids or "everywhere",
            domain=elements.mesh,
            degree=2 * elements.degree - 1,
            metadata=PLAIN,
        )
        yield patch, measure, ids or "on_boundary"

"""The data of the functional's integrands as UFL, for Firedrake's form compiler."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import as_vector
from ufl.algorithms import expand_derivatives, replace
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ....elements.elements import Elements
from ....elements.forms import PLAIN, SymbolicIntegral
from ....elements.partition import Patch
from ....geometry.fields import mesh_of
from ....problems.coefficients import INTERPOLATED, NAMES, is_uniform
from ....problems.control_set import ControlSet
from ....problems.equation import Equation
from ....problems.extremum import best_of
from ....problems.jet import diffusion
from ....support.compat.names import StepFunction
from ....support.parallel import anywhere
from ...sides.side import Side
from ...stage import FIRST_FLOOR
from .functional import on_sides, side_weight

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
    meshes = {mesh_of(x) for x in extract_type(expression, ufl.SpatialCoordinate)}
    if other := meshes - {mesh}:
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


def tangent_plane(
    equation: Equation,
    state: list[Expr],
    frozen: list[Expr],
    controls: list[Expr],
    h: Expr,
) -> list[Expr]:
    """Return N at (u, p, Dg) and its derivatives by them, for the best of the controls.

    The derivatives, and a rule's control, read `frozen`: a copy of the `state` that is
    not differentiated.
    """
    jet, view = equation.jet, equation.control_set() if equation.controls else None
    fixed = {jet.state: as_vector(frozen), jet.h: h, jet.floor: floor_of(equation)}
    if jet.perturbation is not None:
        fixed[jet.perturbation] = ufl.zero(*jet.perturbation.ufl_shape)

    def N(entries: list[Expr]) -> Expr:
        mapping = fixed | {jet.variable: as_vector(entries)}
        choices = [mapping | {jet.alpha: a} for a in controls] or [mapping]
        values = [replace(equation.residual, choice) for choice in choices]
        return best_of(values, equation.sense, view)

    # By scalar variables, UFL finds the derivatives that vanish.
    there = N(variables := [*map(ufl.variable, frozen)])
    return [N(state), *(expand_derivatives(ufl.diff(there, v)) for v in variables)]


def boundary_terms(
    sides: Sequence[Side], w: float, h: Expr, user: str
) -> tuple[list[SymbolicIntegral], list[tuple[Expr, Any]]]:
    """Return the sides' integrals, and the Dirichlet data with places; collective."""
    integrals, dirichlet = [], []
    for side in sides:
        ids, elements = markers_of(side.patch, user), side.patch.elements
        mesh, degree = elements.mesh, side.patch.region.Q.ufl_element().degree()
        if side.prescribed:
            dirichlet.append((side.patch.given.values[0], ids or "on_boundary"))
        if w:
            plane = side.symbolic_plane(fd.FacetNormal(mesh), h)
            data = plane, side_weight(fd.Constant(w), h), None
            ds = fd.ds(ids or "everywhere", domain=mesh, degree=degree, metadata=PLAIN)
            integrals.append(SymbolicIntegral(on_sides, data, ds))
    return integrals, dirichlet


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
    named = np.any(
        [np.zeros_like(patch.mask), *(facets.marked[i] for i in ids)], axis=0
    )
    if anywhere(patch.comm, patch.mask & ~named):
        raise ValueError(
            f"`{given.kind}` holds on facets that no boundary marker names alone, as "
            f"with `Where`, so {user} cannot name them in a form. Give them a marker."
        )
    return tuple(ids)

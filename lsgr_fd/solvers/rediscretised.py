"""Firedrake's preconditioners that rebuild a form on other spaces, or on patches.

They cannot read data at quadrature points. So they get the same form with each cell's
mean data, and precondition the true matrix with that.
"""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

import firedrake as fd
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from ..elements.forms import assign_rows, space_of_iterates
from .choices import Choices, prefixes
from .discrete import Layout, Structure

_REBUILD = fd.PMGPC, fd.PatchPC, fd.GTMGPC


def rebuilding_option(options: Mapping[str, Any]) -> str | None:
    """Return the key of a preconditioner of this kind, if the options have one."""
    for key, value in options.items():
        if not key.endswith("pc_python_type"):
            continue
        try:
            kind = resolve_name(value)
            # PETSc also takes a function that returns the preconditioner.
            kind = kind if isinstance(kind, type) else type(kind())
        except (ImportError, AttributeError, ValueError, TypeError):
            continue
        in_multigrid = "mg_levels_" in key and issubclass(kind, fd.PCBase)
        if in_multigrid or issubclass(kind, _REBUILD):
            return key
    return None


def check_rebuilding(options: Mapping[str, Any], structure: Structure) -> None:
    """Raise `ValueError` if such a preconditioner cannot serve these equations."""
    if not (key := rebuilding_option(options)):
        return
    if not structure.definite or structure.has_null_space:
        raise ValueError(
            f"`{key}` {options[key]} rebuilds the form, which only least squares for "
            'an equation can offer. Give method="least_squares", or use '
            "configs.multigrid() or configs.hypre()."
        )
    if prefixes(options, "mg") and not get_level(structure.mesh)[1]:
        raise ValueError(
            f"`{key}` {options[key]} needs Firedrake's own multigrid, and `mesh` has "
            "no coarser level. Pass the finest mesh of a MeshHierarchy, or use "
            "firedrake.PMGPC."
        )


class Rediscretised:
    """A Python preconditioner that applies the user's to the mean form; collective."""

    def __init__(
        self, structure: Structure, choices: Choices, like: Any, split: bool
    ) -> None:
        Z = space_of_iterates(structure.V, split)
        self._layout = Layout(structure.components)
        self._inner = Layout(structure.components, split)
        self._form = like.discretisation.mean_form(Z)
        self._x, self._b = fd.Function(Z), fd.Cofunction(Z.dual())
        self._choices, self._solver = choices, None

    def update(self, at: Any) -> None:
        """Give the form a linearisation's cell means, and set the solver up once."""
        self._form.update(at)
        if self._solver:
            self._solver.invalidate_jacobian()
            return
        problem = fd.LinearVariationalProblem(
            self._form.matrix, self._b, self._x, self._form.bcs, constant_jacobian=True
        )
        self._solver = solver = fd.LinearVariationalSolver(
            problem,
            options_prefix=self._choices.prefix,
            solver_parameters={},
            appctx=dict(self._choices.appctx),
        )
        # The options of SNES and KSP under this prefix are meant for the outer solver.
        solver.parameters = {}
        solver.snes.setType("ksponly")
        solver.snes.ksp.setType("preonly")
        solver.snes.ksp.setNormType(PETSc.KSP.NormType.NONE)
        for inner in (solver.snes, solver.snes.ksp):
            inner.monitorCancel()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Fill y with the user's preconditioner applied to x."""
        assert self._solver
        assign_rows(self._b, self._layout.rows(x))
        self._x.zero()
        self._solver.solve()
        with self._x.dat.vec_ro as result:
            self._layout.fill(y, self._inner.rows(result))

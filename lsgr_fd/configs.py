"""PETSc options for ``solver_parameters``.

Each function returns a new flat dictionary. They compose with ``|``, and a
preconditioner's nests inside `fieldsplit`.
"""

from collections.abc import Mapping
from typing import Any

from petsctools import flatten_parameters

__all__ = ["by_regime", "direct", "fieldsplit", "hypre", "multigrid", "paper"]


def direct() -> dict[str, Any]:
    """Return the options of a Cholesky factorisation by MUMPS."""
    return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def hypre() -> dict[str, Any]:
    """Return the options of algebraic multigrid by BoomerAMG.

    It is at its best on u and g apart: ``fieldsplit(hypre())``.
    """
    return {
        "pc_type": "hypre",
        "pc_hypre_type": "boomeramg",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_strong_threshold": 0.5,
        "pc_hypre_boomeramg_no_CF": True,
    }


def multigrid() -> dict[str, Any]:
    """Return the options of a V-cycle in the degree, then down the mesh hierarchy.

    It needs no hierarchy: a large coarsest level goes to BoomerAMG.
    """
    return {
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": 2,
        "mg_levels_pc_type": "jacobi",
    }


def fieldsplit(block: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the options that precondition u and g apart.

    Parameters
    ----------
    block
        The options of both blocks; `hypre` if omitted. Afterwards, u's have the
        prefix ``fieldsplit_0_`` and g's ``fieldsplit_1_``.
    """
    block = _block(block, hypre())
    return flatten_parameters(
        {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "additive",
            "fieldsplit_0": block,
            "fieldsplit_1": block,
        }
    )


def by_regime(block: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the options that precondition each of `Regimes` apart, in turn.

    That saves memory where there are many, each coupled to all. The iterations grow
    with the rates. The keys are those of both schemes that serve regimes.

    Parameters
    ----------
    block
        The options of every regime's block; a factorisation if omitted.
    """
    options = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "multiplicative",
        "fieldsplit": _block(block, {"pc_type": "lu"}),
    }
    return flatten_parameters({"monotone": options, "weak": options})


def _block(given: Any, default: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"`block` must be a dictionary of options, such as hypre(), not {given!r}."
        )
    return {"ksp_type": "preonly", **(default if given is None else given)}


def paper() -> dict[str, Any]:
    """Return Lakkis and Mousavi's iteration.

    It takes full steps with a direct solver, until the increment is under 1e-8 in Y
    or 8 steps are taken.
    """
    return direct() | {
        "snes_linesearch_type": "none",
        "snes_increment_tol": 1e-8,
        "snes_max_it": 8,
    }

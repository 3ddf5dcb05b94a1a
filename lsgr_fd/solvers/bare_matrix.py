"""The default PETSc options of equations that have a matrix and no form."""

import numpy as np

from .. import configs
from .choices import Choices
from .defaults import (
    ACTIVE_SET,
    GENERAL,
    LU,
    STALLED,
    Options,
    patience,
    with_inner_solvers,
)
from .discrete import Structure
from .refusals import check_packages, check_solvers, has_package

# Those of an incomplete factorisation cost a third as much.
_CHEAP_ITERATIONS = 3 * STALLED
# A chain of up to so many nodes is always factorised; up to the second number, by KLU.
_SMALL_CHAIN, _KLU_IS_FASTER = 1000, 20_000


NEAR = "lsgr_near_preconditioner"
"""The key that says that the preconditioner's matrix is only near the true one."""


def of_a_matrix(choices: Choices, structure: Structure, factorise: bool) -> Options:
    """Return the options for a Markov chain's matrix, or for that of coupled forms."""
    chosen, d, size = choices.chosen, structure.d, structure.dofs
    for key, value in chosen.items():
        of_fields = key == "pc_type" and (
            value == "mg" or (value == "fieldsplit" and structure.regimes == 1)
        )
        of_forms = key.endswith("python_type") and str(value).startswith("firedrake.")
        if of_fields or of_forms or (key.endswith("mat_type") and value != "aij"):
            raise ValueError(
                f"`{key}` {value} needs the fields or the form of a finite element "
                "method. The monotone scheme, and any with regimes or jumps, has only "
                "a matrix. Use an algebraic preconditioner, such as lu, ilu, gamg or "
                "configs.hypre()."
            )
    # From a poor guess, a policy moves by only a node a step.
    options = GENERAL | LU
    options["snes_max_it"] += 2 * round(size ** (1 / d))
    if structure.bounded:
        options |= ACTIVE_SET
    if chosen.get("pc_type") == "fieldsplit":
        options["pc_fieldsplit_block_size"] = structure.components
        # A node has every regime's u, and then any g of each.
        count = structure.regimes
        for j, g in enumerate(np.split(np.arange(count, structure.components), count)):
            options[f"pc_fieldsplit_{j}_fields"] = ",".join(map(str, [j, *g]))
    if choices.automatic:
        options |= _solver_of_a_matrix(structure, factorise)
        if options["pc_type"] != "lu":
            del options["pc_factor_mat_solver_type"]
    check_solvers(options := options | dict(chosen), structure)
    check_packages(options := with_inner_solvers(options, structure, dict(chosen)))
    return options


def _solver_of_a_matrix(structure: Structure, factorise: bool) -> Options:
    """Return the default linear solver of such a matrix."""
    d, size, moves = structure.d, structure.dofs, structure.moves
    serial, small = structure.mesh.comm.size == 1, size <= _KLU_IS_FASTER
    if moves and d > 1 and size > _SMALL_CHAIN and not factorise:
        krylov: Options = {"ksp_type": "gmres", "ksp_pc_side": "right"}
        krylov["ksp_max_it"] = max(patience(structure), _CHEAP_ITERATIONS)
        if (d == 3 or moves == "step") and not structure.has_null_space:
            return krylov | {"pc_type": "ilu" if serial else "bjacobi"}
        if not small and (moves == "mixing" or d == 3):
            krylov["ksp_max_it"] = patience(structure)
            near = {NEAR: True} if structure.has_null_space or structure.far else {}
            return krylov | configs.hypre() | near
    options: Options = {"ksp_type": "preonly"}
    if structure.far and not factorise:
        options |= {"ksp_type": "fgmres", "ksp_max_it": STALLED, NEAR: True}
    # Without noise the matrix is all but triangular, and KLU finds that out.
    narrow = (d == 1 or moves == "flow" or small) and not (structure.far and factorise)
    # Only a chain's needs no pivoting, which would fill KLU's factors.
    if moves and serial and narrow and has_package("klu"):
        options["pc_factor_mat_solver_type"] = "klu"
    return options

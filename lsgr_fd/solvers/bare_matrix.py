"""The default PETSc options of equations that have a matrix and no form."""

import numpy as np

from .. import configs
from .choices import Choices
from .defaults import (
    ACTIVE_SET,
    GENERAL,
    LU,
    STALL_ITERATIONS,
    Options,
    completed,
    iteration_limit,
)
from .discrete import Structure
from .refusals import has_package

# An iteration with ILU costs a third as much as one with multigrid.
_CHEAP_ITERATIONS = 3 * STALL_ITERATIONS
# A Markov chain of up to so many nodes is always factorised. Up to the second number,
# KLU is faster than MUMPS.
_SMALL_CHAIN, _KLU_IS_FASTER = 1000, 20_000


NEAR = "lsgr_near_preconditioner"
"""The key that says that the preconditioner is built without the far entries."""


def algebraic_options(
    choices: Choices, structure: Structure, factorise: bool
) -> Options:
    """Return the options for a Markov chain's matrix, or for that of coupled forms."""
    chosen, d, size = choices.chosen, structure.d, structure.dofs
    for key, value in chosen.items():
        needs_fields = key == "pc_type" and (
            value == "mg" or (value == "fieldsplit" and structure.regimes == 1)
        )
        needs_form = key.endswith("python_type") and str(value).startswith("firedrake.")
        if needs_fields or needs_form or (key.endswith("mat_type") and value != "aij"):
            raise ValueError(
                f"`{key}` {value} needs the fields or the form of a finite element "
                "method. The monotone scheme, and any with regimes or jumps, has only "
                "a matrix. Use an algebraic preconditioner, such as lu, ilu, gamg or "
                "configs.hypre()."
            )
    # From a poor guess, policy iteration moves a free boundary by one node a step.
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
        options |= _linear_solver(structure, factorise)
        if options["pc_type"] != "lu":
            del options["pc_factor_mat_solver_type"]
    return completed(options | dict(chosen), structure, chosen)


def _linear_solver(structure: Structure, factorise: bool) -> Options:
    """Return the default linear solver of such a matrix."""
    d, size, moves = structure.d, structure.dofs, structure.moves
    serial, small = structure.mesh.comm.size == 1, size <= _KLU_IS_FASTER
    if moves and d > 1 and size > _SMALL_CHAIN and not factorise:
        krylov: Options = {"ksp_type": "gmres", "ksp_pc_side": "right"}
        krylov["ksp_max_it"] = max(iteration_limit(structure), _CHEAP_ITERATIONS)
        if (d == 3 or moves == "step") and not structure.has_null_space:
            return krylov | {"pc_type": "ilu" if serial else "bjacobi"}
        if not small and (moves == "mixing" or d == 3):
            krylov["ksp_max_it"] = iteration_limit(structure)
            near = {NEAR: True} if structure.has_null_space or structure.far else {}
            return krylov | configs.hypre() | near
        if not (serial or small or structure.has_null_space or structure.far):
            # Without noise an iteration carries u across a rank's whole part. MUMPS
            # would be slower, and would not divide the memory.
            package = "klu" if has_package("klu") else "petsc"
            blocks = {"sub_pc_type": "lu", "sub_pc_factor_mat_solver_type": package}
            return krylov | {"pc_type": "asm"} | blocks
    options: Options = {"ksp_type": "preonly"}
    if structure.far and not factorise:
        options |= {"ksp_type": "fgmres", "ksp_max_it": STALL_ITERATIONS, NEAR: True}
    # Without noise the matrix is all but triangular, and KLU finds that out.
    little_fill = (d == 1 or moves == "flow" or small) and not (
        structure.far and factorise
    )
    # KLU is fast only without pivoting, which a chain's M-matrix does not need.
    if moves and serial and little_fill and has_package("klu"):
        options["pc_factor_mat_solver_type"] = "klu"
    return options

"""The default PETSc options of each kind of matrix, merged with a user's."""

from collections.abc import Mapping

from .. import configs
from .bare_matrix import NEAR, algebraic_options
from .choices import Choices, prefixed, prefixes
from .defaults import (
    ACTIVE_SET,
    DEFINITE,
    DIRECT_FITS,
    DIRECT_IS_FASTER,
    GENERAL,
    LU,
    Options,
    completed,
    iteration_limit,
)
from .discrete import Structure
from .rediscretised import check_rebuilding, rebuilding_option
from .refusals import MATRIX_TYPES, check_packages, check_solvers

# By dimension: the unknowns from which eliminating g is faster than a factorisation
# that serves one step, and the nodes up to which u's own block is then factorised.
_ELIMINATE_FROM = {1: float("inf"), 2: 2500, 3: 1500}
_BLOCK_IS_FACTORISED = {2: 25_000, 3: 2500}
# So many Krylov iterations then cost as much as an LU of the whole, which takes over.
_AS_A_FACTORISATION = 50
# The beginnings of the keys that ask for an assembled matrix.
_NEED_ASSEMBLY = "pc_", "mg_", "mat_", "pmat_", "snes_type", "snes_mf", "snes_test"
# On one rank, PETSc's own factors are several times faster to apply than MUMPS's.
_SMALL_LU = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "amd"}
# Blocks of (u, g) at each node are faster to allocate, to fill and to apply.
_POINT_BLOCKS = {
    "mat_type": "baij",
    "mg_levels_esteig_ksp_type": "cg",
    "mg_levels_ksp_chebyshev_esteig_steps": 7,
}
# With Jacobi, the iterations on tetrahedra grow with the number of levels.
_SMOOTHER = {2: "pbjacobi", 3: "sor"}
# PETSc's first radius is 0.2, whatever the units of u. This is its largest.
_TRUST_REGION = {"snes_tr_delta0": 1e10}
# Nested dissection takes longer to find than to use, on a small plane mesh.
_MINIMUM_DEGREE = {"mat_mumps_icntl_7": 0}
ELIMINATE = "lsgr_eliminate"
"""The key that says that the matrix is not assembled; see `elimination`."""


def splits(choices: Choices, structure: Structure) -> bool:
    """Return whether the solver may need u and g as separate fields."""
    chosen = choices.chosen
    if structure.regimes:
        return False
    if prefixes(chosen, "fieldsplit") or chosen.get("mat_type") == "nest":
        return True
    if structure.definite or chosen.get("pc_type") == "lu":
        return False
    return "pc_type" in chosen or structure.dofs > DIRECT_IS_FASTER[structure.d]


def needs_a_form(choices: Choices, structure: Structure, options: Mapping) -> bool:
    """Return whether the options need more than one assembled matrix."""
    return not structure.regimes and (
        splits(choices, structure)
        or options["mat_type"] not in MATRIX_TYPES
        or "pmat_type" in options
        or "python" in map(str, options.values())
    )


def may_factorise(choices: Choices, structure: Structure, options: Mapping) -> bool:
    """Return whether a factorisation may replace these options, which stalled."""
    iterative = options["pc_type"] not in ("cholesky", "lu") or NEAR in options
    return (
        choices.automatic and iterative and structure.dofs <= DIRECT_FITS[structure.d]
    )


def complete(choices: Choices, structure: Structure, factorise: bool) -> Options:
    """Return the user's options on top of the defaults that suit them."""
    chosen, d = dict(choices.chosen), structure.d
    if structure.regimes:
        return algebraic_options(choices, structure, factorise)
    large = choices.automatic and structure.dofs > DIRECT_IS_FASTER[d] and not factorise
    if not factorise and _eliminates(choices, structure):
        return _by_elimination(structure, chosen)
    if structure.definite:
        options = _definite(structure, chosen, large)
    else:
        options = _general(structure, chosen, large)
    if large:
        options["ksp_max_it"] = iteration_limit(structure)
    if chosen.get("mat_type") == "baij":
        options["pc_type"] = "lu"
    if chosen.get("mat_type") in ("matfree", "nest"):
        options["pc_type"] = "jacobi"
    direct = choices.automatic and not large
    if chosen.get("snes_type") == "newtontr":
        options |= _TRUST_REGION
        # The radius grows only if a Krylov method meets it.
        direct = False
    if direct and structure.definite:
        # CG would solve a second time, only to confirm Cholesky's answer.
        options["ksp_type"] = "preonly"
        if d == 2 and not factorise:
            options |= _MINIMUM_DEGREE
    if direct and structure.affine:
        # One exact step needs no search, and no iteration to confirm it.
        options |= {"snes_linesearch_type": "none", "ksp_type": "preonly"}
    if "snes_mf_operator" in chosen:
        # Differences of the residual give the whole Hessian, which may be indefinite.
        options["ksp_type"], direct = "fgmres", False
    if rebuilding_option(choices.chosen):
        check_rebuilding(choices.chosen, structure)
        options["pc_mg_galerkin"] = "none"
    options |= chosen
    if direct and not (choices.exposes_snes or structure.bounded):
        plain = not needs_a_form(choices, structure, options)
        if plain and options["snes_type"] == "newtonls":
            # Blocks are faster to fill, and to hand to MUMPS.
            options["mat_type"] = "sbaij" if structure.definite else "baij"
    return completed(options, structure, chosen)


def _eliminates(choices: Choices, structure: Structure) -> bool:
    """Return whether the weak form is free to eliminate g, and gains by it."""
    if structure.definite or not choices.automatic:
        return False
    if any(key.startswith(_NEED_ASSEMBLY) for key in choices.chosen):
        return False
    if structure.dofs > DIRECT_IS_FASTER[structure.d]:
        return True
    factors_are_reused = (
        structure.affine and not choices.few_solves
    ) or structure.has_null_space
    return structure.dofs > _ELIMINATE_FROM[structure.d] and not (
        factors_are_reused or choices.exposes_snes
    )


def _by_elimination(structure: Structure, chosen: Options) -> Options:
    """Return the options of `Elimination`, with the user's on top."""
    serial = structure.mesh.comm.size == 1
    small = structure.V.dim() <= _BLOCK_IS_FACTORISED[structure.d]
    of_u = LU | (_SMALL_LU if serial else {}) if small else configs.hypre()
    # An incomplete factorisation of a mass matrix gains over a digit.
    blocks = of_u, {"pc_type": "ilu" if serial else "bjacobi"}
    options = GENERAL | {ELIMINATE: True, "pc_type": "python"}
    for field, block in enumerate(blocks):
        if f"fieldsplit_{field}_pc_type" in chosen:
            block = {}
        options |= prefixed(f"fieldsplit_{field}_", {"ksp_type": "preonly", **block})
    options |= ACTIVE_SET if structure.bounded else {}
    options["ksp_max_it"] = _AS_A_FACTORISATION if small else iteration_limit(structure)
    # A first step far from the solution may be hard, and need not be exact.
    options["ksp_converged_maxits"] = not (small or structure.affine)
    options |= chosen
    check_solvers(options, structure)
    check_packages(options)
    return options


def _definite(structure: Structure, chosen: Options, large: bool) -> Options:
    """Return the defaults for a symmetric positive definite matrix."""
    options = DEFINITE | (configs.multigrid() if large else configs.direct())
    tuned = any(key.startswith(("mg_", "pc_mg_", "pmat_")) for key in chosen)
    if large and structure.degree > 1 and not tuned:
        options |= _POINT_BLOCKS | {"mg_levels_pc_type": _SMOOTHER[structure.d]}
    return options


def _general(structure: Structure, chosen: Options, large: bool) -> Options:
    """Return the defaults for an unsymmetric matrix, and adapt `chosen` to it."""
    options: Options = GENERAL | LU
    if structure.bounded:
        options |= ACTIVE_SET
    iterative = large and not (structure.bounded or structure.has_null_space)
    block = configs.hypre() if iterative else {}
    if chosen.get("pc_type") in ("hypre", "gamg", "mg"):
        # Multigrid suits u's block, which is elliptic; g's is a mass matrix.
        keys = [key for key in chosen if key.startswith(("pc_", "mg_"))]
        block = {key: chosen.pop(key) for key in keys}
    if block:
        options = GENERAL | {k: v for k, v in options.items() if "snes" in k}
        options |= configs.fieldsplit({"pc_type": "sor"})
        options |= prefixed("fieldsplit_0_", block)
    if block or chosen.get("pc_type") == "fieldsplit":
        options["pc_fieldsplit_type"] = "multiplicative"
    if iterative:
        options["mat_type"] = "nest"
        # A first step far from the solution may be hard, and need not be exact.
        options["ksp_converged_maxits"] = not structure.affine
    return options

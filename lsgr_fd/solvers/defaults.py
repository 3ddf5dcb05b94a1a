"""The PETSc options that the defaults of every kind of matrix are made of."""

from collections.abc import Mapping
from typing import Any

from .. import configs
from .choices import prefixed, prefixes
from .discrete import Structure
from .multigrid import level_spaces
from .rediscretised import rebuilding_option
from .refusals import check_packages, check_solvers

# By dimension: the unknowns up to which factorising is faster than multigrid, and up
# to which it is affordable when multigrid stalls.
DIRECT_IS_FASTER = {1: float("inf"), 2: 30_000, 3: 10_000}
DIRECT_FITS = {1: float("inf"), 2: 4_000_000, 3: 300_000}

# The Krylov iterations after which multigrid gives way to a factorisation; and, if that
# would not fit in memory, after which the solve fails.
STALL_ITERATIONS, _HOPELESS = 120, 10_000
_BASE: dict[str, Any] = {
    "mat_type": "aij",
    "snes_type": "newtonls",
    "snes_max_it": 100,
    "snes_stol": 0,
    "snes_decrease_tol": 1e-3,
    "ksp_rtol": 1e-4,
    "ksp_atol": 0,
}
# A Krylov method even with a factorisation, so that setting `pc_type` alone is right.
DEFINITE = _BASE | {
    "snes_linesearch_type": "bt",
    # Halve the step. PETSc's polynomial fits misjudge the slope of an objective.
    "snes_linesearch_order": 1,
    "snes_linesearch_minlambda": 1e-4,
    "ksp_type": "cg",
}
GENERAL = _BASE | {
    "snes_linesearch_type": "none",
    "snes_divergence_tolerance": -1,
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 60,
}
# A definite matrix needs neither scaling nor pivoting, which can exhaust the workspace.
_NO_PIVOTS = {"cntl_1": 0.0, "icntl_8": 0}
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# The percentage by which pivoting may enlarge MUMPS's workspace.
_ROOM_FOR_PIVOTS = {"icntl_14": 200}
ACTIVE_SET = {"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0}


Options = dict[str, Any]


def iteration_limit(structure: Structure) -> int:
    """Return the iterations after which multigrid counts as stalled."""
    return STALL_ITERATIONS if structure.dofs <= DIRECT_FITS[structure.d] else _HOPELESS


def completed(
    options: Options, structure: Structure, chosen: Mapping[str, Any]
) -> Options:
    """Check the options, and add defaults for their blocks, levels and factors."""
    check_solvers(options, structure)
    if options["ksp_type"] == "cg":
        # The only norm that does not depend on the units of u and g.
        options.setdefault("ksp_norm_type", "natural")
    if options["pc_type"] == "fieldsplit":
        options = {"pc_fieldsplit_type": "additive"} | options
        for block in ("fieldsplit_0_", "fieldsplit_1_"):
            if not any(f"{p}pc_type" in options for p in (block, "fieldsplit_")):
                options = prefixed(block, configs.hypre()) | options
    if options["pc_type"] not in ("cholesky", "lu"):
        if "pc_factor_mat_solver_type" not in chosen:
            options.pop("pc_factor_mat_solver_type", None)
    own_levels = options["pc_type"] == "mg" and not rebuilding_option(options)
    if own_levels and options["mat_type"] in ("baij", "matfree"):
        # PETSc has no PᵀAP for these; see `multigrid.Levels`.
        options["pc_mg_galerkin"] = "external"
    for prefix in prefixes(options, "mg"):
        options = prefixed(prefix, _levels(structure, options, prefix)) | options
    for prefix in prefixes(options, "cholesky") + prefixes(options, "lu"):
        if rebuilding_option(options) and "sub_" in prefix:
            # Patches are too small for MUMPS.
            continue
        if options.setdefault(f"{prefix}pc_factor_mat_solver_type", "mumps") == "mumps":
            own: Options = _NO_PIVOTS if structure.definite else _ROOM_FOR_PIVOTS
            options = prefixed(f"{prefix}mat_mumps_", own) | options
    check_packages(options)
    return options


def _levels(structure: Structure, options: Options, prefix: str) -> Options:
    """Return the defaults of a multigrid's levels."""
    defaults = configs.multigrid()
    if f"{prefix}mg_coarse_pc_type" in options:
        return defaults
    size = structure.components * level_spaces(structure)[-1].dim()
    coarse = configs.direct() if structure.definite else LU
    if size > DIRECT_IS_FASTER[structure.d]:
        coarse = configs.hypre()
    return defaults | prefixed("mg_coarse_", {"ksp_type": "preonly"} | coarse)

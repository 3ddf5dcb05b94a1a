"""The default PETSc options, and how they merge with a user's."""

from collections.abc import Mapping
from typing import Any

import petsctools
from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from .. import configs
from .multigrid import level_spaces

# By dimension: the unknowns up to which factorising is faster than multigrid, and up
# to which it is affordable when multigrid stalls.
DIRECT_IS_FASTER = {1: float("inf"), 2: 30_000, 3: 10_000}
DIRECT_FITS = {1: float("inf"), 2: 4_000_000, 3: 300_000}

# Options that the stopping test reads, and PETSc does not know.
OWN = ("snes_decrease_tol", "snes_increment_tol")

_has_package = PETSc.Sys.hasExternalPackage

_BASE = {
    "mat_type": "aij",
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    # Halve the step. PETSc's polynomial fits misjudge the slope of an objective.
    "snes_linesearch_order": 1,
    "snes_linesearch_minlambda": 1e-4,
    "snes_max_it": 100,
    "snes_stol": 0,
    "snes_decrease_tol": 1e-3,
    # CG even with a factorisation, so that setting `pc_type` alone stays right.
    "ksp_type": "cg",
    "ksp_rtol": 1e-4,
    "ksp_atol": 0,
}


def chosen_options(
    solver_parameters: Mapping[str, Any] | None, prefix: str | None
) -> dict[str, Any]:
    """Return what the user set, in a dictionary and then on the command line."""
    if not isinstance(solver_parameters, Mapping | None):
        raise TypeError(
            f"`solver_parameters` must be a dictionary, not {solver_parameters!r}. "
            "Call a config to get one: configs.direct()."
        )
    if not isinstance(prefix, str | None):
        raise TypeError(f"`options_prefix` must be a string, not {prefix!r}.")
    flat = petsctools.flatten_parameters(dict(solver_parameters or {}))
    manager = petsctools.OptionsManager(flat, prefix)
    for key in OWN:
        # Reading an option keeps PETSc from reporting it as unused.
        PETSc.Options(manager.options_prefix).getString(key, "")
    return dict(manager.parameters)


def is_automatic(chosen: Mapping[str, Any]) -> bool:
    """Return whether the preconditioner is the library's to choose and to change."""
    return not any(
        key in chosen
        for key in ("pc_type", "ksp_type", "mat_type", "pc_factor_mat_solver_type")
    )


def splits(chosen: Mapping[str, Any]) -> bool:
    """Return whether the solver needs u and g as separate fields."""
    return bool(_prefixes(chosen, "fieldsplit")) or chosen.get("mat_type") == "nest"


def complete_options(
    chosen: Mapping[str, Any], mesh: MeshGeometry, degree: int, dofs: int
) -> dict[str, Any]:
    """Return the user's options on top of the defaults that suit them."""
    d = mesh.geometric_dimension
    options = _BASE | configs.direct()
    if is_automatic(chosen) and dofs > DIRECT_IS_FASTER[d]:
        options = _BASE | configs.multigrid()
        options["ksp_max_it"] = 120 if dofs <= DIRECT_FITS[d] else 10_000
    if chosen.get("mat_type") == "baij":
        options["pc_type"] = "lu"
    if chosen.get("mat_type") in ("matfree", "nest"):
        options["pc_type"] = "jacobi"
    options |= chosen
    if options["ksp_type"] == "cg":
        # The only norm that does not depend on the units of u and g.
        options.setdefault("ksp_norm_type", "natural")
    if options["pc_type"] == "fieldsplit":
        options = {"pc_fieldsplit_type": "additive"} | options
        for block in ("fieldsplit_0_", "fieldsplit_1_"):
            if not any(f"{p}pc_type" in options for p in (block, "fieldsplit_")):
                options = _prefixed(block, configs.hypre()) | options
    if options["pc_type"] not in ("cholesky", "lu"):
        if "pc_factor_mat_solver_type" not in chosen:
            options.pop("pc_factor_mat_solver_type", None)
    for prefix in _prefixes(options, "mg"):
        size = (d + 1) * level_spaces(mesh, degree)[-1].dim()
        coarse = configs.direct() if size <= DIRECT_IS_FASTER[d] else configs.hypre()
        defaults = configs.multigrid()
        if f"{prefix}mg_coarse_pc_type" not in options:
            defaults |= _prefixed("mg_coarse_", {"ksp_type": "preonly"} | coarse)
        options = _prefixed(prefix, defaults) | options
    for prefix in _prefixes(options, "cholesky") + _prefixes(options, "lu"):
        package = options.setdefault(f"{prefix}pc_factor_mat_solver_type", "mumps")
        if package == "mumps":
            # A definite matrix needs no pivoting, which can exhaust the workspace.
            options.setdefault(f"{prefix}mat_mumps_cntl_1", 0.0)
    _check_packages(options)
    return options


def _prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}


def _prefixes(options: Mapping[str, Any], pc_type: str) -> list[str]:
    return [
        key.removesuffix("pc_type")
        for key, value in options.items()
        if key.endswith("pc_type") and value == pc_type
    ]


def _check_packages(options: Mapping[str, Any]) -> None:
    for package in ("mumps", "hypre"):
        users = [
            key
            for key, value in options.items()
            if key.endswith(("pc_type", "solver_type")) and value == package
        ]
        if users and not _has_package(package):
            raise RuntimeError(
                f"`{users[0]}` needs {package}, which this PETSc was built without. "
                f"Configure PETSc with --download-{package}, or choose another solver "
                "in `solver_parameters`."
            )

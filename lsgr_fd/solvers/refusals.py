"""Options that cannot work, refused by name before PETSc sees them."""

from collections.abc import Mapping
from typing import Any

from firedrake.petsc import PETSc

from .discrete import Structure

# The matrices that the element loops can fill.
MATRIX_TYPES = ("aij", "baij", "sbaij")
# The stopping tests need a step that solves the linearised equation.
_SNES_TYPES = "newtonls newtontr vinewtonrsls vinewtonssls ksponly".split()

has_package = PETSc.Sys.hasExternalPackage


def check_solvers(options: Mapping[str, Any], structure: Structure) -> None:
    """Raise `ValueError` for a solver that does not suit the equations."""
    known = ["vinewtonrsls"] if structure.bounded else _SNES_TYPES
    if (name := options["snes_type"]) not in known:
        raise ValueError(
            f"`snes_type` {name} is not supported"
            + (" with obstacles" if structure.bounded else "")
            + ": the stopping test needs steps that solve the linearised equation. "
            f"Use one of: {', '.join(known)}."
        )
    by_differences = ["snes_mf", "snes_fd", "snes_fd_color", "npc_snes_type"]
    if (
        structure.regimes
        or structure.bounded
        or options["mat_type"] not in MATRIX_TYPES
    ):
        by_differences.append("snes_mf_operator")
    for key in filter(options.__contains__, by_differences):
        raise ValueError(
            f"`{key}` is not supported here: the steps need the scheme's own matrix. "
            "Leave it out."
        )
    blocked = options["pc_type"] == "fieldsplit" or options["mat_type"] != "aij"
    if structure.bounded and blocked:
        # PETSc crashes once the contact set changes the size of the blocks.
        raise ValueError(
            "`solver_parameters` asks for multigrid, a field split or a `mat_type` "
            "other than aij, which cannot serve obstacles. Leave it out, or use "
            "configs.direct()."
        )


def check_packages(options: Mapping[str, Any]) -> None:
    """Raise `RuntimeError` for a package that PETSc was built without."""
    for package in ("mumps", "hypre"):
        users = [
            key
            for key, value in options.items()
            if key.endswith(("pc_type", "solver_type")) and value == package
        ]
        if users and not has_package(package):
            raise RuntimeError(
                f"`{users[0]}` needs {package}, which this PETSc was built without. "
                f"Configure PETSc with --download-{package}, or choose another solver "
                "in `solver_parameters`."
            )

"""Whether this Firedrake can run the library. It imports no private name itself."""

from importlib import import_module, metadata
from operator import attrgetter

import numpy as np
from firedrake.petsc import PETSc

OLDEST_FIREDRAKE = (2026, 10)
# What `names` and `patches` take from other packages without their promise, by module.
BORROWED = {
    "firedrake": ("Constant.evaluate", "Function.__float__"),
    "firedrake.mesh": ("make_mesh_from_mesh_topology", "plex_from_cell_list"),
    "firedrake.mg.utils": ("get_level",),
    "firedrake.solving_utils": ("_SNESContext._assembler_jac",),
    "pyop2.compilation": ("_compiler", "make_so", "sniff_compiler"),
    "ufl.classes": (
        "Operator._ufl_expr_reconstruct_",
        "Sum._ufl_compute_hash_",
        "Sum._ufl_handler_name_",
    ),
}


def check_installation() -> None:
    """Raise `ImportError` if this Firedrake cannot run the library."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(
            "lsgr_fd needs Firedrake built for real numbers in double precision, but "
            f"this one uses {np.dtype(PETSc.ScalarType)}. Activate a real build."
        )
    version = metadata.version("firedrake")
    if tuple(map(int, version.split(".")[:2])) < OLDEST_FIREDRAKE:
        raise ImportError(
            f"lsgr_fd needs Firedrake {'.'.join(map(str, OLDEST_FIREDRAKE))} or later, "
            f"but this is {version}. Upgrade Firedrake."
        )
    for module, names in BORROWED.items():
        for name in names:
            try:
                attrgetter(name)(import_module(module))
            except (ImportError, AttributeError) as error:
                raise ImportError(
                    f"lsgr_fd needs {module}.{name}, which Firedrake {version} does "
                    f"not have. Use Firedrake {'.'.join(map(str, OLDEST_FIREDRAKE))}, "
                    "or a newer lsgr_fd."
                ) from error

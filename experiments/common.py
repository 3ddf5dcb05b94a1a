"""The command line and the output of the scripts in this folder."""

import argparse
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD, Function, VectorFunctionSpace
from firedrake.petsc import PETSc

RESULTS = Path(__file__).parent / "results"
say = PETSc.Sys.Print


def arguments(description, **defaults):
    """Parse one option for each default, and leave the others to PETSc."""
    parser = argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    for name, default in defaults.items():
        many = isinstance(default, list)
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=type(default[0] if many else default),
            nargs="+" if many else None,
            default=default,
            help="default: %(default)s",
        )
    options, others = parser.parse_known_args()
    if unknown := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown option {unknown[0]}")
    for name in defaults:
        # PETSc would report these as unused at exit.
        PETSc.Options().delValue(f"--{name.replace('_', '-')}")
    return vars(options)


def save_picture(figure, path):
    if COMM_WORLD.rank == 0:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    say(f"wrote {path}")


def triangles(mesh):
    """Return the vertices of every cell, on every rank: (cell, vertex, axis)."""
    corners = Function(VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"))
    mine = corners.interpolate(mesh.coordinates).dat.data_ro.reshape(-1, 3, 2)
    return np.vstack(mesh.comm.allgather(mine))

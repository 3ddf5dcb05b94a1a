"""Meshes of simplices on tensor grids."""

import numbers
from collections.abc import Iterable
from functools import cache
from itertools import permutations
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..support.numbers import is_round_off
from ..support.tables import as_floats


@cache
def kuhn(d: int) -> np.ndarray:
    """Return Kuhn's d! simplices that fill a unit cube: (simplex, corner, axis)."""
    steps = np.eye(d, dtype=int)[list(permutations(range(d)))]
    return np.pad(steps, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)


def grid_mesh(
    *axes: ArrayLike, periodic: Iterable[int] = (), comm: MPI.Comm = fd.COMM_WORLD
) -> MeshGeometry:
    """Return a mesh of intervals, triangles or tetrahedra on a tensor grid.

    The lower and the upper end of the axis k have the markers 2k + 1 and 2k + 2.

    Parameters
    ----------
    *axes
        One to three increasing arrays of coordinates, with any spacing. Those that
        differ by round-off, as `numpy.union1d` leaves them, are one.
    periodic
        The numbers, from 0, of the axes whose last coordinate is the same place as
        their first. They have no markers.
    comm
        The communicator of the mesh.
    """
    lines = _check_axes(axes)
    d, is_periodic = len(lines), _check_periodic(periodic, lines)
    places = [
        line[: len(line) - wraps]
        for line, wraps in zip(lines, is_periodic, strict=True)
    ]
    x = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1).reshape(-1, d)
    cubes = np.indices([len(line) - 1 for line in lines]).reshape(d, -1).T
    corners = (cubes[:, None, None] + kuhn(d)).reshape(-1, d + 1, d)
    cells = np.ravel_multi_index(tuple(corners.T), [*map(len, places)], "wrap").T
    plex = plex_from_cell_list(d, np.ascontiguousarray(cells), x, comm)
    _mark_ends(plex, x, lines, is_periodic)
    if is_periodic.any():
        low, lengths = np.transpose([(line[0], np.ptp(line)) for line in lines])
        plex.setPeriodicity(
            np.where(is_periodic, lengths / 2, -1),
            low,
            np.where(is_periodic, lengths, -1),
        )
        plex.setSparseLocalize(False)
        plex.localizeCoordinates()
    return fd.Mesh(plex, comm=comm)


def _mark_ends(
    plex: Any, x: np.ndarray, lines: list[np.ndarray], is_periodic: np.ndarray
) -> None:
    plex.createLabel("Face Sets")
    plex.markBoundaryFaces("outside")
    if plex.getStratumSize("outside", 1):
        faces, d = plex.getStratumIS("outside", 1).indices, len(lines)
        # A face's closure ends with its vertices.
        closures = np.array([plex.getTransitiveClosure(face)[0][-d:] for face in faces])
        corners = x[closures - plex.getDepthStratum(0)[0]]
        k = ((corners == corners[:, :1]).all(axis=1) & ~is_periodic).argmax(axis=1)
        is_upper = corners[range(len(k)), 0, k] > x[0, k]
        for face, marker in zip(faces, 2 * k + 1 + is_upper, strict=True):
            plex.setLabelValue("Face Sets", face, marker)
    plex.removeLabel("outside")


def _check_axes(axes: tuple[Any, ...]) -> list[np.ndarray]:
    if not 1 <= len(axes) <= 3:
        raise ValueError(
            f"`axes` holds {len(axes)} arrays. Give one, two or three, each as an "
            "argument."
        )
    lines = []
    for k, axis in enumerate(axes):
        line = as_floats(f"`axes[{k}]`", axis)
        if finite := line.ndim == 1 and np.isfinite(line).all():
            line = _merged(line)
        if not (finite and len(line) > 1 and (np.diff(line) > 0).all()):
            raise ValueError(
                f"`axes[{k}]` must be two or more finite, increasing numbers, such as "
                "linspace(0, 1, 11). Give each axis as an argument of its own."
            )
        lines.append(line)
    return lines


def _merged(line: np.ndarray) -> np.ndarray:
    """Return an axis with one of each run of points that differ by round-off."""
    while len(line) > 2:
        gaps = abs(np.diff(line))
        beside = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))
        same = np.flatnonzero(is_round_off(gaps, beside, abs(line).max()))
        if not len(same):
            break
        # The later point goes, unless it is the axis's end.
        line = np.delete(line, np.minimum(same + 1, len(line) - 2))
    return line


def _check_periodic(periodic: Any, lines: list[np.ndarray]) -> np.ndarray:
    """Return whether each axis is periodic."""
    given = list(periodic) if isinstance(periodic, Iterable) else [periodic]
    for k in given:
        if isinstance(k, bool) or not (
            isinstance(k, numbers.Integral) and k in range(len(lines))
        ):
            raise ValueError(
                f"`periodic` is {periodic!r}. Give a list of axes by their numbers, "
                f"from 0 to {len(lines) - 1}."
            )
        # Else nothing tells which way round the period a cell goes.
        if not np.diff(lines[k]).max() < np.ptp(lines[k]) / 2:
            raise ValueError(
                f"`axes[{k}]` is `periodic`, so each of its cells must be shorter than "
                "half the period. Give it more coordinates."
            )
    return np.isin(range(len(lines)), given)

"""The corners and edges of a boundary."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..support.parallel import gathered
from .cells import Facets
from .hierarchy import vertex_numbers

# An angle below this is the round-off of zero.
_NO_ANGLE = 1e-6


@dataclass
class Ridges:
    """The places where two boundary facets meet: vertices in 2D, edges in 3D.

    Attributes
    ----------
    facets
        The two facets, numbered over all ranks.
    ends
        The points of the ridge's vertices: (ridge, vertex, axis).
    angle
        The interior angle.
    numbers
        The global numbers of the ridge's vertices.
    """

    facets: np.ndarray
    ends: np.ndarray
    angle: np.ndarray
    numbers: np.ndarray


def facet_vertices(facets: Facets) -> np.ndarray:
    """Return the global numbers of each facet's vertices."""
    numbers = vertex_numbers(facets.cells.mesh)
    return numbers[facets.cell[:, None], facets.corners[facets.side]]


def equal_rows(keys: np.ndarray) -> np.ndarray:
    """Return the pairs of rows that are equal, as two rows of indices."""
    order = np.lexsort(keys.T)
    equal = (keys[order[:-1]] == keys[order[1:]]).all(axis=1)
    return np.array([order[:-1][equal], order[1:][equal]])


def find_ridges(facets: Facets) -> Ridges:
    """Return the ridges of the whole boundary, on every rank."""
    cells, d = facets.cells, facets.cells.d
    choices = list(itertools.combinations(range(d), d - 1))
    corners = cells.vertices[facets.corners]
    middle, normal = facets.frames(corners[:, choices].mean(axis=2))
    vertices = facets.frames(corners)[0]
    ends = vertices[:, choices]
    inward = vertices.mean(axis=1, keepdims=True) - middle
    for axis in [normal] + ([ends[:, :, 1] - ends[:, :, 0]] if d == 3 else []):
        inward -= axis * (_dot(inward, axis) / _dot(axis, axis))[..., None]
    inward /= np.linalg.norm(inward, axis=-1, keepdims=True)
    keys = np.sort(facet_vertices(facets)[:, choices], axis=2)
    keys, ends, normal, inward = (
        gathered(cells.comm, a.reshape(-1, *a.shape[2:]))
        for a in (keys, ends, normal, inward)
    )
    a, b = equal_rows(keys)
    angle = np.arctan2(-_dot(inward[b], normal[a]), _dot(inward[b], inward[a]))
    # An angle of zero is the tip of a slit.
    angle = np.where(angle > _NO_ANGLE, angle, angle + 2 * np.pi)
    return Ridges(np.stack([a, b], axis=1) // d, ends[a], angle, keys[a])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b)

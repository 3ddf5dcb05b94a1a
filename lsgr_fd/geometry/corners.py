"""Weights that let g be singular at re-entrant corners and edges.

Near such a corner the gradient is not in H¹, so a continuous g converges to a wrong
limit unless the residuals that hold Dg are weakened there. A power of the distance to
the corner does that. The same holds where Dirichlet data meet Neumann data at more
than a right angle.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from firedrake import FunctionSpace
from scipy.spatial import KDTree

from ..support.parallel import gathered
from .cells import Facets

# Flatter corners than this are the seams of a curved boundary.
_MILDEST = 0.97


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


def vertex_numbers(facets: Facets) -> np.ndarray:
    """Return the global numbers of each facet's vertices."""
    P1 = FunctionSpace(facets.cells.mesh, "CG", 1)
    nodes = P1.cell_node_map().values[facets.cell[:, None], facets.corners[facets.side]]
    return P1.dof_dset.lgmap.indices[nodes]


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
    keys = np.sort(vertex_numbers(facets)[:, choices], axis=2)
    keys, ends, normal, inward = (
        gathered(cells.comm, a.reshape(-1, *a.shape[2:]))
        for a in (keys, ends, normal, inward)
    )
    order = np.lexsort(keys.T)
    paired = (keys[order[:-1]] == keys[order[1:]]).all(axis=1)
    a, b = order[:-1][paired], order[1:][paired]
    angle = np.arctan2(-_dot(inward[b], normal[a]), _dot(inward[b], inward[a]))
    # An angle of zero is the tip of a slit.
    angle = np.where(angle > 1e-6, angle, angle + 2 * np.pi)
    return Ridges(np.stack([a, b], axis=1) // d, ends[a], angle, keys[a])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b)


class Corners:
    """The boundary's singular corners, and the weight that vanishes at them.

    Attributes
    ----------
    sharp, mixed
        Whether any is far from flat, and whether any joins two kinds of data.
    """

    def __init__(self, facets: Facets, neumann: np.ndarray) -> None:
        cells = facets.cells
        self._radius = cells.length / 5
        self._groups: list[tuple[float, KDTree]] = []
        self.mixed = self.sharp = False
        if cells.d == 1:
            return
        ridges = find_ridges(facets)
        kinds = gathered(cells.comm, neumann)[ridges.facets]
        mixed = kinds[:, 0] != kinds[:, 1]
        # The solution behaves like distance**exponent.
        exponent = np.pi / ridges.angle / np.where(mixed, 2, 1)
        singular = exponent < _MILDEST
        steps = np.linspace(0, 1, 9 if cells.d == 3 else 1)[:, None, None]
        ends = ridges.ends[singular]
        points = (1 - steps) * ends[:, 0] + steps * ends[:, -1]
        # Any power between 1 − exponent and 1 + exponent gives the right limit.
        power = np.round(np.minimum(3 * (1 - exponent[singular]), 1), 1)
        for value in np.unique(power):
            tree = KDTree(points[:, power == value].reshape(-1, cells.d))
            self._groups.append((value, tree))
        self.sharp = bool((exponent < 0.85).any())
        self.mixed = bool((mixed & singular).any())

    def __bool__(self) -> bool:
        return bool(self._groups)

    def weight(self, x: np.ndarray) -> np.ndarray:
        """Return ρ, which is 1 far from the corners."""
        weight = np.ones(len(x))
        for power, tree in self._groups:
            weight = np.minimum(weight, (tree.query(x)[0] / self._radius) ** power)
        return weight

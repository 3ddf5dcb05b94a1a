"""A mesh's boundary as smooth faces, onto which points can be projected."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..geometry.cells import Facets, tabulate, tree
from ..geometry.corners import find_ridges
from ..support.parallel import gathered

Face = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps points to their signed distances from a face, and its outward normals."""

# Straight facets that turn by less than this stand for a curve; curved ones likewise.
_SHARP = {False: np.radians(25), True: np.radians(8)}
# A larger interior angle is obtuse.
_RIGHT = np.radians(91)
# The rounding error, or noise, of exact coordinates and of those with six digits, as
# fractions of the domain's size.
_EXACT, _SIX_DIGITS = 1e-10, 1e-5
# Noise is at most a facet's width over this; more would hide real corners.
_OF_A_FACET = 30
# A coordinate is a multiple of a unit if it is within this part of one.
_WHOLE = 1e-3
# A face fits if no vertex is further from it than so many times the noise. A facet's
# own plane is kept if it fits to the second number.
_FITS, _FITS_EXACTLY = 1.5, 1e-7
# A quadric is the only one if the next best is this many times worse, and is worse than
# this part of the worst; and it is the face if its normals are within this cosine.
_CLEARLY, _DEGENERATE, _ALIGNED = 30, 1e-6, 0.8
# Convexity is tested on about so many facets, at a cost of their square.
_TESTED = 2000
# A convex domain may have a dent of this part of its size; a faceted ball, of the
# second.
_DENT, _FACETED_DENT = 1e-3, 0.04
# The nearest place on a faceted face is sought on so many facets, by dimension.
_TRIES = {1: 1, 2: 3, 3: 8}
# Keeps a quadric's centre, where it has no slope, from dividing by zero.
_LEAST_SLOPE = 1e-12


class Surface:
    """The whole boundary, on every rank, split into faces at its corners and edges.

    Attributes
    ----------
    faces
        The faces.
    face_of
        The face of each facet that this rank owns.
    convex
        Whether the domain is convex.
    obtuse
        Whether any two faces meet at more than a right angle.
    creases
        The global numbers of the vertices where a face meets itself at an angle.
    noise
        How far the vertices may be from where they were meant to be.
    """

    def __init__(self, facets: Facets) -> None:
        cells, comm = facets.cells, facets.cells.comm
        corners = cells.vertices[facets.corners]
        vertices, centres, normals = facets.of_all_ranks()
        nodes, side = (
            gathered(comm, a) for a in (cells.nodes[facets.cell], facets.side)
        )
        self.faces: list[Face] = []
        self.convex, self.obtuse, self.creases = True, False, np.zeros(0, int)
        self.noise, tilt = _EXACT * cells.length, np.zeros(len(side))
        labels = np.arange(len(side))
        if cells.d > 1 and len(side):
            widths = _widths(vertices)
            self.noise = _noise(vertices, widths.min())
            tilt = 2 * self.noise / widths
            labels = self._split(facets, tilt)
        for label in np.unique(labels):
            mine = labels == label
            points = np.unique(vertices[mine].reshape(-1, cells.d), axis=0)
            self.faces.append(
                _plane(points, normals[mine][0], self.noise)
                or _quadric(points, centres[mine], normals[mine], self.noise)
                or _faceted(facets, nodes[mine], corners[side[mine]], normals[mine])
            )
        first = sum(comm.allgather(facets.count)[: comm.rank])
        self.face_of = labels[first : first + facets.count]
        # A vertex may lie beyond a facet's plane only as far as on a faceted curve.
        rows = slice(None, None, len(centres) // _TESTED + 1)
        offsets = vertices[rows, :1] - centres[rows]
        height = np.einsum("vfi,fi->vf", offsets, normals[rows])
        height -= tilt[rows] * np.linalg.norm(offsets, axis=2)
        slack = _FACETED_DENT if cells.d == 3 and len(self.faces) < 4 else _DENT
        self.convex = bool(height.max(initial=0) <= slack * cells.length)

    def _split(self, facets: Facets, tilt: np.ndarray) -> np.ndarray:
        """Return each facet's face, given how far noise may have tilted the facets."""
        cells, ridges = facets.cells, find_ridges(facets)
        turn, uncertainty = abs(ridges.angle - np.pi), tilt[ridges.facets].sum(axis=1)

        def components(joined: np.ndarray) -> np.ndarray:
            graph = coo_array(
                (np.ones(joined.sum()), ridges.facets[joined].T), 2 * tilt.shape
            )
            return connected_components(graph, directed=False)[1]

        smooth = turn < _SHARP[cells.curved]
        if not cells.curved:
            # A side of several facets belongs to a polygon, however blunt its corners.
            # The margin keeps noise from cutting a finely divided curve into sides.
            planes = components(turn < uncertainty)
            sides = np.bincount(planes)[planes[ridges.facets]] >= cells.d
            smooth &= ~sides.any(axis=1) | (turn < 3 * uncertainty)
        labels = components(smooth)
        left, right = labels[ridges.facets].T
        sharp = (left != right) | (turn >= _SHARP[cells.curved])
        self.obtuse = bool((ridges.angle > _RIGHT + uncertainty)[sharp].any())
        self.creases = np.unique(ridges.numbers[sharp & (left == right)])
        return labels

    def signed_distance(
        self, y: np.ndarray, faces: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance from each point's face, or from the farthest one out."""
        distance, normal = np.full(len(y), -np.inf), np.zeros_like(y)
        y = np.nan_to_num(y)
        for label, face in enumerate(self.faces):
            rows = (
                np.arange(len(y)) if faces is None else np.flatnonzero(faces == label)
            )
            if len(rows):
                found, outward = face(y[rows])
                out = found > distance[rows]
                distance[rows[out]], normal[rows[out]] = found[out], outward[out]
        return distance, normal


def _widths(vertices: np.ndarray) -> np.ndarray:
    """Return about the least extent of each facet, given its vertices."""
    edges = vertices[:, 1:] - vertices[:, :1]
    return np.linalg.svd(edges, compute_uv=False)[:, vertices.shape[2] - 2]


def _noise(vertices: np.ndarray, width: float) -> float:
    """Return the error of coordinates that a mesh file may have rounded."""
    # Six significant digits leave no trace once the mesh has been scaled or turned.
    noise = _SIX_DIGITS * np.ptp(vertices, axis=(0, 1)).max()
    # Coordinates that are round on the scale of a facet were meant so.
    unit = 10 ** np.floor(np.log10(width / _OF_A_FACET))
    while (
        unit > noise and abs(vertices / unit - (vertices / unit).round()).max() > _WHOLE
    ):
        unit /= 10
    return float(min(max(unit, noise), width / _OF_A_FACET))


def _plane(vertices: np.ndarray, outward: np.ndarray, noise: float) -> Face | None:
    """Return the plane through all vertices, if any."""
    origin, normal = vertices[0], outward
    if abs((vertices - origin) @ normal).max() > _FITS_EXACTLY * noise:
        origin = vertices.mean(axis=0)
        normal = np.linalg.svd(vertices - origin, full_matrices=False)[2][-1]
        normal *= np.sign(normal @ outward)
    if abs((vertices - origin) @ normal).max() > _FITS * noise:
        return None
    return lambda y: ((y - origin) @ normal, np.broadcast_to(normal, y.shape))


def _quadric(
    vertices: np.ndarray, centres: np.ndarray, normals: np.ndarray, noise: float
) -> Face | None:
    """Return the circle, ellipse or other quadric through all vertices, if any.

    A mesh only approximates such a curve, but a moved node should lie on it exactly.
    """
    origin, d = vertices.mean(axis=0), vertices.shape[1]
    size = abs(vertices - origin).max()

    def lifted(y: np.ndarray) -> np.ndarray:
        return np.hstack([(y - origin) / size, np.ones((len(y), 1))])

    rows, columns = np.triu_indices(d + 1)
    if len(vertices) < len(rows) + 2:
        return None
    monomials = lifted(vertices)[:, rows] * lifted(vertices)[:, columns]
    _, singular, basis = np.linalg.svd(monomials, full_matrices=False)
    if singular[-2] < max(_DEGENERATE * singular[0], _CLEARLY * singular[-1]):
        return None
    Q = np.zeros((d + 1, d + 1))
    Q[rows, columns] = basis[-1]
    Q += Q.T
    Q *= np.sign((lifted(centres[:1]) @ Q)[0, :d] @ normals[0])

    def face(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = lifted(y) @ Q
        length = np.maximum(np.linalg.norm(slope[:, :d], axis=1), _LEAST_SLOPE)
        value = np.einsum("pi,pi->p", slope, lifted(y)) / 2
        return size * value / length, slope[:, :d] / length[:, None]

    aligned = np.einsum("pi,pi->p", face(centres)[1], normals).min() > _ALIGNED
    return face if aligned and abs(face(vertices)[0]).max() <= _FITS * noise else None


def _faceted(
    facets: Facets, nodes: np.ndarray, corners: np.ndarray, normals: np.ndarray
) -> Face:
    """Return the face that these facets form, as the mesh has them."""
    space, d, curved = facets.cells.space, facets.cells.d, facets.cells.curved

    def chart(which: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = np.einsum("pv,pvi->pi", weights, corners[which])
        edges = corners[which, 1:] - corners[which, :1]
        x = np.einsum("pn,pni->pi", tabulate(space, X), nodes[which])
        table = tabulate(space, X, derivative=True)
        return x, np.einsum("pjn,pni,pej->pie", table, nodes[which], edges)

    centres, axes = chart(np.arange(len(nodes)), np.full((len(nodes), d), 1 / d))
    middles, inverses = tree(centres), np.linalg.pinv(axes)
    tries = min(len(nodes), _TRIES[d])

    def face(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        which = middles.query(y, [*range(1, tries + 1)])[1].ravel()
        goal, weights = np.repeat(y, tries, axis=0), np.full((len(which), d), 1 / d)
        x, tangents, inverse = centres[which], axes[which], inverses[which]
        for _ in range(4 if curved else 1):
            step = np.einsum("pei,pi->pe", inverse, goal - x)
            weights = np.maximum(weights + np.hstack([-step.sum(1)[:, None], step]), 0)
            weights /= weights.sum(axis=1, keepdims=True)
            if curved:
                x, tangents = chart(which, weights)
                inverse = np.linalg.pinv(tangents)
            else:
                x = x + np.einsum("pie,pe->pi", tangents, weights[:, 1:] - 1 / d)
        gaps = np.linalg.norm(goal - x, axis=1).reshape(-1, tries)
        best = tries * np.arange(len(y)) + gaps.argmin(axis=1)
        normal = normals[which[best]]
        normal -= np.einsum("pij,pj->pi", tangents[best] @ inverse[best], normal)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        return np.einsum("pi,pi->p", y - x[best], normal), normal

    return face

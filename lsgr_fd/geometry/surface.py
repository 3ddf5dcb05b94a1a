"""A mesh's boundary as smooth faces, onto which points can be projected."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..support.parallel import gathered
from .cells import Facets, tabulate
from .corners import find_ridges

Face = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps points to their signed distances from a face, and its outward normals."""

# Straight facets that turn by less than this stand for a curve; curved ones likewise.
_SHARP = {False: np.radians(25), True: np.radians(8)}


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
    """

    def __init__(self, facets: Facets) -> None:
        cells, comm = facets.cells, facets.cells.comm
        corners = cells.vertices[facets.corners]
        vertices = gathered(comm, facets.frames(corners)[0])
        centres, normals = (
            gathered(comm, a[:, 0])
            for a in facets.frames(corners.mean(1, keepdims=True))
        )
        nodes, side = (
            gathered(comm, a) for a in (cells.nodes[facets.cell], facets.side)
        )
        labels = _label_faces(facets, len(side))
        self.faces: list[Face] = []
        for label in range(labels.max() + 1):
            mine = labels == label
            points = np.unique(vertices[mine].reshape(-1, cells.d), axis=0)
            origin, normal = centres[mine][0], normals[mine][0]
            size = abs(points - origin).max()
            if abs((points - origin) @ normal).max() <= 1e-10 * size:
                self.faces.append(_plane(origin, normal))
            else:
                self.faces.append(
                    _quadric(points, centres[mine], normals[mine])
                    or _patchwork(
                        facets, nodes[mine], corners[side[mine]], normals[mine]
                    )
                )
        first = sum(comm.allgather(facets.count)[: comm.rank])
        self.face_of = labels[first : first + facets.count]
        # A vertex may lie beyond a facet's plane only as far as on a faceted curve.
        sample = vertices[:: len(vertices) // 2000 + 1, 0]
        rows = slice(None, None, len(centres) // 2000 + 1)
        height = (
            sample @ normals[rows].T - np.einsum("fi,fi->f", centres, normals)[rows]
        )
        slack = 0.04 if cells.d == 3 and len(self.faces) < 4 else 1e-3
        self.convex = bool(height.max() <= slack * cells.length)

    def misfit(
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


def _label_faces(facets: Facets, count: int) -> np.ndarray:
    cells = facets.cells
    if cells.d == 1:
        return np.arange(count)
    ridges = find_ridges(facets)
    turn = abs(ridges.angle - np.pi)

    def components(joined: np.ndarray) -> np.ndarray:
        graph = coo_array(
            (np.ones(joined.sum()), ridges.facets[joined].T), (count, count)
        )
        return connected_components(graph, directed=False)[1]

    flat = turn < 1e-7
    smooth = turn < _SHARP[cells.curved]
    if not cells.curved:
        # A side of several facets belongs to a polygon, however blunt its corners.
        planes = components(flat)
        smooth &= (np.bincount(planes)[planes[ridges.facets]] < cells.d).all(axis=1)
    return components(flat | smooth)


def _plane(origin: np.ndarray, normal: np.ndarray) -> Face:
    return lambda y: ((y - origin) @ normal, np.broadcast_to(normal, y.shape))


def _quadric(
    vertices: np.ndarray, centres: np.ndarray, normals: np.ndarray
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
    if singular[-1] > 1e-10 * singular[0] or singular[-2] < 1e-6 * singular[0]:
        return None
    Q = np.zeros((d + 1, d + 1))
    Q[rows, columns] = basis[-1]
    Q += Q.T
    Q *= np.sign((lifted(centres[:1]) @ Q)[0, :d] @ normals[0])

    def face(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = lifted(y) @ Q
        length = np.maximum(np.linalg.norm(slope[:, :d], axis=1), 1e-12)
        value = np.einsum("pi,pi->p", slope, lifted(y)) / 2
        return size * value / length, slope[:, :d] / length[:, None]

    return (
        face if np.einsum("pi,pi->p", face(centres)[1], normals).min() > 0.8 else None
    )


def _patchwork(
    facets: Facets, nodes: np.ndarray, corners: np.ndarray, normals: np.ndarray
) -> Face:
    """Return the face that these facets form, as the mesh has them."""
    space, d = facets.cells.space, facets.cells.d

    def chart(which: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = np.einsum("pv,pvi->pi", weights, corners[which])
        edges = corners[which, 1:] - corners[which, :1]
        x = np.einsum("pn,pni->pi", tabulate(space, X), nodes[which])
        table = tabulate(space, X, derivative=True)
        return x, np.einsum("pjn,pni,pej->pie", table, nodes[which], edges)

    tree = KDTree(chart(np.arange(len(nodes)), np.full((len(nodes), d), 1 / d))[0])
    tries = min(len(nodes), 3 if d == 2 else 8)

    def face(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        which = tree.query(y, [*range(1, tries + 1)])[1].ravel()
        goal, weights = np.repeat(y, tries, axis=0), np.full((len(which), d), 1 / d)
        for _ in range(4):
            x, tangents = chart(which, weights)
            step = np.einsum("pei,pi->pe", np.linalg.pinv(tangents), goal - x)
            weights = np.maximum(weights + np.hstack([-step.sum(1)[:, None], step]), 0)
            weights /= weights.sum(axis=1, keepdims=True)
        x, tangents = chart(which, weights)
        gaps = np.linalg.norm(goal - x, axis=1).reshape(-1, tries)
        best = tries * np.arange(len(y)) + gaps.argmin(axis=1)
        tangents, normal = tangents[best], normals[which[best]]
        normal -= np.einsum("pij,pj->pi", tangents @ np.linalg.pinv(tangents), normal)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        return np.einsum("pi,pi->p", y - x[best], normal), normal

    return face

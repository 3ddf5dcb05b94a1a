"""Move a mesh's nodes by an optimal transport map."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Function, MeshGeometry

from ..forms.boundaries.image import Image
from ..geometry.cells import (
    Cells,
    cell_values,
    determinant,
    reference_nodes,
    scalar_element,
    tabulate,
)
from ..problems.coefficients import Coefficient
from ..problems.transport import OptimalTransport
from ..support.exceptions import warn
from ..support.parallel import anywhere, gathered
from .run import Run
from .settings import DEFAULT_FUNCTIONAL, Method, Settings


class _Equidistribution(OptimalTransport):
    _slide = True
    _target_name = "monitor"


def move_mesh(
    mesh: MeshGeometry,
    *,
    monitor: Coefficient,
    degree: int = 2,
    method: Method = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "lsgr_",
) -> MeshGeometry:
    """Return a mesh with the same cells and markers that equidistributes a monitor.

    The nodes move by the map ∇u with monitor(∇u) det D²u = constant, so a cell's share
    of ∫monitor becomes the share of the volume that it had. Boundary nodes slide along
    their faces and edges, corners stay, and no cell is inverted. The other parameters
    are those of `solve`.

    Parameters
    ----------
    mesh
        A mesh of a convex domain. It is left as it is.
    monitor
        A positive coefficient: cells become small where it is large.

    Warns
    -----
    AccuracyWarning
        If the nodes could go only a part of the way without inverting a cell.
    """
    if monitor is None:
        raise TypeError("`monitor` is None. Give a positive coefficient.")
    settings = Settings(
        degree, method, DEFAULT_FUNCTIONAL, solver_parameters, options_prefix
    )
    run = Run(_Equidistribution(target=monitor), mesh, settings)
    g = run.solve().g
    (boundary,), cells = run.attempt.form.boundary.conditions, run.attempt.form.cells
    assert isinstance(boundary, Image)
    # Cells stay straight, except where they meet a curved boundary.
    linear = fd.FunctionSpace(mesh, "CG", 1)
    V = fd.VectorFunctionSpace(
        mesh, "CG", int(np.max(cells.space.ufl_element().degree()))
    )
    table = tabulate(linear, reference_nodes(V))
    old = cells.points(cells.vertices)
    shift = tabulate(g.function_space(), cells.vertices) @ cell_values(g) - old
    home, on_faces = cells.node_points(V), _nodes_of_faces(boundary, V)
    for share in 0.85 ** np.arange(40):
        x = cells.at_nodes(V, table @ (old + share * shift))
        _project(x, home, on_faces, boundary)
        coordinates = Function(V)
        coordinates.dat.data[:] = x.reshape(coordinates.dat.data.shape)
        moved = fd.Mesh(coordinates, name=mesh.name)
        if not _has_inverted_cells(cells, Cells(moved)):
            break
    else:
        share, moved = 0, fd.Mesh(mesh.coordinates.copy(deepcopy=True), name=mesh.name)
    if share < 1:
        warn(
            f"The nodes moved {share:.0%} of the way, because more would invert a "
            "cell: the mesh is too coarse for `monitor`. Refine the mesh, or smooth "
            "the monitor.",
            mesh.comm,
        )
    return moved


def _nodes_of_faces(boundary: Image, V: Any) -> list[np.ndarray]:
    """Return, for each face of the boundary, the nodes on it that this rank owns."""
    facets, cells = boundary.facets, boundary.cells
    closure = scalar_element(V).entity_closure_dofs()[cells.d - 1]
    local = np.array([closure[side] for side in sorted(closure)])[facets.side]
    numbers = fd.FunctionSpace(
        cells.mesh, "CG", V.ufl_element().degree()
    ).dof_dset.lgmap.indices
    # A rank may own a node without owning the facets that it lies on.
    nodes = gathered(
        cells.comm, numbers[V.cell_node_map().values[facets.cell[:, None], local]]
    )
    faces = gathered(cells.comm, boundary.surface.face_of)
    return [
        np.flatnonzero(np.isin(numbers[: V.node_set.size], nodes[faces == face]))
        for face in range(len(boundary.surface.faces))
    ]


def _project(
    x: np.ndarray, home: np.ndarray, on_faces: list[np.ndarray], boundary: Image
) -> None:
    """Put each boundary node on all of its faces, and each corner back."""
    d = x.shape[1]
    counts = np.bincount(np.concatenate(on_faces), minlength=len(x))
    rows = np.flatnonzero(counts)
    for _ in range(8):
        matrix, gap = np.zeros((len(rows), d, d)), np.zeros((len(rows), d))
        for face, nodes in zip(boundary.surface.faces, on_faces, strict=True):
            if len(nodes):
                distance, n = face(x[nodes])
                matrix[rows.searchsorted(nodes)] += n[:, :, None] * n[:, None, :]
                gap[rows.searchsorted(nodes)] += n * distance[:, None]
        inverse = np.linalg.pinv(matrix, rcond=1e-10, hermitian=True)
        x[rows] -= np.einsum("pij,pj->pi", inverse, gap)
    x[counts >= d] = home[counts >= d]


def _has_inverted_cells(old: Cells, new: Cells) -> bool:
    X = old.vertices
    if old.curved:
        X = reference_nodes(fd.FunctionSpace(old.mesh, "CG", 6))
    ratio = determinant(new.jacobians(X)) / determinant(old.jacobians(X))
    return anywhere(old.comm, ~(ratio > 1e-8))

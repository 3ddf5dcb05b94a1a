"""Boundary markers: a mesh's ids, and the names of a Netgen mesh's boundaries."""

import numpy as np
from firedrake import MeshGeometry

from .cells import Facets

# Kept on the DMPlex, which meshes that differ only in their coordinates share.
_KEY = "lsgr_boundary_names"


def marked_facets(
    facets: Facets, markers: tuple[int | str, ...], name: str
) -> np.ndarray:
    """Return the mask of this rank's facets that carry any marker; collective.

    `name` is the argument that the markers came from.
    """
    known: dict[int | str, list[int]] = {number: [number] for number in facets.marked}
    for number, label in boundary_names(facets.cells.mesh).items():
        if number in facets.marked:
            known.setdefault(label, []).append(number)
    mask = np.zeros(facets.count, dtype=bool)
    for marker in markers:
        if marker not in known:
            names = sorted(label for label in known if isinstance(label, str))
            ids = sorted(facets.marked)
            remedy = f"Use the mesh's boundary markers, which are {ids}"
            if names:
                remedy += f", or their names, which are {names}"
            elif isinstance(marker, str):
                remedy += (
                    ". Only a mesh made straight from a Netgen mesh has names; curve "
                    'it with `netgen_flags={"degree": 2}`'
                )
            raise ValueError(
                f"`{name}` has the unknown boundary marker {marker!r}. {remedy}."
            )
        for number in known[marker]:
            mask |= facets.marked[number]
    return mask


def boundary_names(mesh: MeshGeometry) -> dict[int, str]:
    """Return the name of each boundary id that has one; collective."""
    names = mesh.topology_dm.getAttr(_KEY)
    if names is None:
        give_names(mesh, names := _netgen_names(mesh))
    return names


def pass_on_names(source: MeshGeometry, target: MeshGeometry) -> None:
    """Give a mesh that was made from another its boundary names; collective."""
    give_names(target, boundary_names(source))


def give_names(mesh: MeshGeometry, names: dict[int, str]) -> None:
    """Give a mesh the names of its boundary ids, if there are any."""
    if names:
        mesh.topology_dm.setAttr(_KEY, names)


def _netgen_names(mesh: MeshGeometry) -> dict[int, str]:
    labels = []
    if hasattr(mesh, "netgen_mesh"):
        labels = mesh.netgen_mesh.GetRegionNames(dim=mesh.topological_dimension - 1)
    # The other ranks may have been given an empty Netgen mesh.
    labels = mesh.comm.bcast(list(labels))
    return {
        number: label
        for number, label in enumerate(labels, start=1)
        if label not in ("", "default")
    }

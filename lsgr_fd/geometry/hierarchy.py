"""A mesh's coarser levels."""

import numpy as np
from firedrake import MeshGeometry
from firedrake.mg.utils import get_level


def ancestors(fine: MeshGeometry, coarse: MeshGeometry) -> np.ndarray | None:
    """Return the coarse cell that each owned fine cell came from, if that is known."""
    levels = coarser_meshes(fine)
    hierarchy = get_level(fine)[0]
    if not (any(mesh is coarse for mesh in levels) and hierarchy.nested):
        return None
    if hierarchy.refinements_per_level != 1:
        return None
    cells = np.arange(fine.cell_set.size)
    for level in range(len(levels), int(get_level(coarse)[1]), -1):
        cells = hierarchy.fine_to_coarse_cells[level][cells, 0]
    return cells


def coarser_meshes(mesh: MeshGeometry) -> list[MeshGeometry]:
    """Return the levels below the mesh in its hierarchy, coarse to fine."""
    hierarchy, level = get_level(mesh)
    # A mesh with new coordinates shares its topology, and so its level, with the old.
    if hierarchy is None or level != int(level) or hierarchy[int(level)] is not mesh:
        return []
    return list(hierarchy)[: int(level)]

"""The errors at the sides that a solve shares with every other degree and level."""

import numpy as np
from firedrake import Function
from ufl.classes import Grad

from ...elements.elements import Elements, Pair
from ...estimates.richardson import Companion
from ...geometry.curving import bulges
from ...geometry.fields import component, function_of, summed
from ...geometry.points import Points
from ..model import Model
from .boundary import Boundary
from .dirichlet import DirichletSide
from .layers import layer_heights, may_switch_noise_at_a_side
from .oblique import ObliqueSide


def at_the_sides(model: Model, pair: Pair) -> list[Companion]:
    """Return u with its thin layers, and its data on the true boundary; collective.

    It differs from u only in the cells by the sides, where such an error is largest.
    """
    V = pair[0].function_space()
    kinds = {condition.kind for condition in model.equation.conditions}
    ways = bulges(V.mesh()) if "dirichlet" in kinds else None
    if ways is None and not any(map(may_switch_noise_at_a_side, model.members)):
        return []
    elements = Elements(V.mesh(), V.ufl_element().degree())
    heights = np.zeros((elements.cells.count, len(model.members)))
    for j, member in enumerate(model.members):
        u, g = (component(f, j) for f in pair) if pair[0].ufl_shape else pair
        for side in Boundary.of(member.kernels, elements, 1).sides:
            if isinstance(side, ObliqueSide) and may_switch_noise_at_a_side(member):
                found = layer_heights(side, u, g)
            elif isinstance(side, DirichletSide) and ways is not None:
                found = _faceting(side, u, ways)
            else:
                continue
            highest = np.argsort(abs(found))
            heights[side.patch.cell[highest], j] = found[highest]
    values = heights[:, None].repeat(elements.V.cell_node_map().arity, axis=1)
    counts = np.maximum(summed(elements.V, 1.0 * (values != 0)), 1)
    return [Companion(function_of(V, summed(elements.V, values) / counts), 0)]


def _faceting(side: DirichletSide, u: Function, ways: Function) -> np.ndarray:
    """Return by how much u, continued to the true boundary, misses the data there."""
    patch = side.patch
    way, slope = (patch.inside.sample(f, "`solution`") for f in (ways, Grad(u)))
    kernel = side.kernels.data(patch.given.values, patch.given.kind)
    here, there = (
        kernel(Points(patch.elements.mesh, x, strict=False))[:, 0]
        for x in (patch.x, patch.x + way)
    )
    return np.nan_to_num(there - here, posinf=0, neginf=0) - (way * slope).sum(axis=1)

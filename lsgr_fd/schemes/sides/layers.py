"""The error from a layer at a reflecting side that is thinner than the nodes' spacing.

A control that switches the noise off lets u miss the side's condition, and every mesh
that is coarser than the layer does so. Yet a little noise may pay, just by the side.
"""

import numpy as np
from firedrake import Function
from ufl.classes import Grad

from ...elements.elements import Elements, Pair
from ...estimates.richardson import Companion
from ...geometry.fields import component, function_of, summed
from ...kernels.equation import Evaluator
from ...results.policy import controls_the_noise
from ..model import Model
from .boundary import Boundary
from .oblique import ObliqueSide

# The widths that are tried, over the spacing. A thinner layer has next to no height.
_WIDTHS = 2.0 ** -np.arange(10)


def thin_layers(model: Model, pair: Pair) -> list[Companion]:
    """Return u with its layers as a companion, if it may have any; collective."""
    if not any(map(_may_have_layers, model.members)):
        return []
    V = pair[0].function_space()
    elements = Elements(V.mesh(), V.ufl_element().degree())
    heights = np.zeros((elements.cells.count, len(model.members)))
    for j, member in enumerate(model.members):
        u, g = (component(f, j) for f in pair) if pair[0].ufl_shape else pair
        for side in Boundary.of(member.kernels, elements, 1).sides:
            if isinstance(side, ObliqueSide) and _may_have_layers(member):
                found = _heights(side, u, g)
                highest = np.argsort(abs(found))
                heights[side.patch.cell[highest], j] = found[highest]
    values = heights[:, None].repeat(elements.V.cell_node_map().arity, axis=1)
    counts = np.maximum(summed(elements.V, 1.0 * (values != 0)), 1)
    return [Companion(function_of(V, summed(elements.V, values) / counts), 0)]


def _may_have_layers(model: Model) -> bool:
    kinds = {condition.kind for condition in model.equation.conditions}
    return bool(kinds & {"neumann", "robin"}) and controls_the_noise(model.kernels)


def _heights(side: ObliqueSide, u: Function, g: Function) -> np.ndarray:
    """Return what a layer would add to u, at each of a side's points.

    If ∂u/∂n misses the condition by m, a layer of the width w has the height mw/2.
    Midway it adds m/2 to ∂u/∂n and m/w to ∂²u/∂n², which must leave N as it is.
    """
    patch, n, points = side.patch, side.patch.normals, side.patch.inside
    value, p, H = (points.sample(f, "`solution`") for f in (u, Grad(u), Grad(g)))
    # As rows (q, k, β) of β·∇u + ku = q.
    rows = np.column_stack([np.zeros((len(n), 2)), n])
    data = side.data(patch.given.values, patch.points)
    rows[:, : data.shape[1]] = data
    (q, k), β = rows.T[:2], rows[:, 2:]
    m = (q - k * value[:, 0] - (β * p).sum(axis=1)) / (β * n).sum(axis=1)
    N = Evaluator(side.equation, side.kernels.tangent, points, patch.h)
    outer, nn = N(np.hstack([value, p, H]))[:, 0], n[:, :, None] * n[:, None]
    widths, holds = np.outer(_WIDTHS, patch.depth), []
    for w in widths:
        curved = H + (m / w)[:, None] * nn.reshape(H.shape)
        inner = N(np.hstack([value, p + m[:, None] / 2 * n, curved]))[:, 0]
        holds.append(m * (inner - outer) > 0)
    # The first that holds is the widest. If that is a whole spacing, the mesh sees it.
    first = np.argmax(holds, axis=0)
    width = np.sqrt(2) * widths[first, range(len(m))]
    return m * width / 2 * (first > 0)

"""The layers at reflecting sides that are too thin for the mesh. All is collective.

Where drift or an action outweighs the noise, u misses the side's condition on every
mesh that is coarser than the layer, and so does its companion. So the layer is found
from that miss, and from the equation along the normal.
"""

import numpy as np
from firedrake import Function
from ufl.classes import Grad

from ...elements.elements import Elements
from ...elements.partition import Patch
from ...geometry.cells import lagrange
from ...geometry.fields import function_of, on_mesh, summed
from ...geometry.points import Points
from ...kernels.equation import Evaluator, Kernels
from ...results.policy import Policy, controls_the_noise
from ...results.recovery import Derivatives
from ...results.solution import Solution
from ..model import Model
from .boundary import Boundary
from .oblique import ObliqueSide

# The widths that are tried, over the spacing. The companions see a wider layer, and
# hardly a point lies in a thinner one.
_WIDTHS = 2.0 ** np.arange(-20, 3)
# The parts of its slope that a layer has gained at those places.
_MIDWAY, _AT_THE_SIDE = 0.5, 1


class Layer:
    """The equation along the normals of a side, given u, ∇u and D²u outside any layer.

    Attributes
    ----------
    miss
        By how much ∂u/∂n misses the condition, at each of the side's points.
    outer
        N outside the layer.
    """

    def __init__(
        self, side: ObliqueSide, kernels: Kernels, jet: list[np.ndarray]
    ) -> None:
        patch, n, (value, p, _) = side.patch, side.patch.normals, jet
        # As rows (q, k, β) of β·∇u + ku = q.
        rows = np.column_stack([np.zeros((len(n), 2)), n])
        data = side.data(patch.given.values, patch.points)
        rows[:, : data.shape[1]] = data
        (q, k), β = rows.T[:2], rows[:, 2:]
        self.miss = (q - k * value[:, 0] - (β * p).sum(axis=1)) / (β * n).sum(axis=1)
        self._N = Evaluator(kernels.equation, kernels.tangent, patch.inside, patch.h)
        self._patch, self._jet = patch, jet
        self.outer = self._N(np.hstack(jet))[:, 0]

    def width(self, share: float, wanted: np.ndarray | float) -> np.ndarray:
        """Return the width over the spacing: 0 if no noise makes a layer, or infinite.

        Where the layer adds this `share` of the miss to ∂u/∂n, it adds miss/width to
        ∂²u/∂n², and so gives N the `wanted` value.
        """
        (value, p, H), n, m = self._jet, self._patch.normals, self.miss[:, None]
        nn = (n[:, :, None] * n[:, None]).reshape(H.shape)
        found = np.zeros(len(n))
        for width in _WIDTHS:
            curvature = m / (width * self._patch.depth[:, None])
            N = self._N(np.hstack([value, p + share * m * n, H + curvature * nn]))
            found[self.miss * (N[:, 0] - wanted) > 0] = np.sqrt(2) * width
        return np.where(found > _WIDTHS[-1], np.inf, found)


def may_switch_noise_at_a_side(model: Model) -> bool:
    """Return whether one regime has a reflecting side and a controlled noise."""
    return _reflects(model) and controls_the_noise(model.kernels)


def layer_heights(side: ObliqueSide, u: Function, g: Function) -> np.ndarray:
    """Return what a layer where a little noise pays adds to u, at a side's points."""
    patch = side.patch
    jet = [patch.inside.sample(f, "`solution`") for f in (u, Grad(u), Grad(g))]
    layer = Layer(side, side.kernels, jet)
    width = layer.width(_MIDWAY, layer.outer)
    return layer.miss * np.where(width < 1, width * patch.depth, 0) / 2


def missed_layers(model: Model, solution: Solution) -> Function | None:
    """Return the layers that one regime's derivatives miss, if any side reflects.

    At each vertex with a layer it has 1, the cell's depth over the layer's width, that
    depth, and the size of the error of ∇u. At the other vertices it is 0.
    """
    if not _reflects(model):
        return None
    parameters, derivatives = model.parameters, Derivatives.of(solution)
    elements = Elements(parameters.mesh(solution.mesh), solution.degree)
    policy, P1, d = Policy.of(solution), lagrange(elements.mesh, 1), elements.d
    kernels = model.kernels.reading(policy.linked)
    knows_N = solution.time is None and (
        policy.linked is not None or not model.equation.coupling.links
    )
    rows = np.zeros((elements.cells.count, P1.cell_node_map().arity, 3 + d))
    sides = Boundary.of(model.kernels, elements, 1).sides
    for side in (side for side in sides if isinstance(side, ObliqueSide)):
        patch, n = side.patch, side.patch.normals
        jet = [derivatives.at(patch.inside, order, parameters) for order in range(3)]
        layer = Layer(side, kernels, jet)
        goes_on, acts = _choices(model, policy, patch)
        width = layer.width(_AT_THE_SIDE, layer.outer)
        if knows_N:
            # N is not 0 outside if the state acts there, or u is partly in the layer.
            # But where there is none, the error of u would pass for one.
            exact = layer.width(_AT_THE_SIDE, solution.ergodic_constant or 0)
            serves = (
                (0 < exact) & (exact < np.inf) & (acts | goes_on & (width < np.inf))
            )
            width = np.select([serves, ~acts], [exact, width])
        k, exists = elements.degree, width > 0
        rate, slope = k / np.where(exists, width, 1), abs(layer.miss[:, None] * n)
        found = (
            np.column_stack([exists, rate, k * patch.depth, slope]) * exists[:, None]
        )
        corners = patch.facets.corners[patch.at_points(patch.facets.side[patch.mask])]
        np.add.at(rows, (patch.cell[:, None], corners), found[:, None])
    sums = summed(P1, rows)
    V = lagrange(elements.mesh, 1, sums.shape[1:])
    return on_mesh(function_of(V, sums / np.maximum(sums[:, :1], 1)), solution.mesh)


def _reflects(model: Model) -> bool:
    kinds = {condition.kind for condition in model.equation.conditions}
    return bool(kinds & {"neumann", "robin"})


def _choices(model: Model, policy: Policy, patch: Patch) -> tuple[np.ndarray, ...]:
    """Return whether the state goes on at the first node inside a side, or acts.

    A switch is neither, since the other regime then meets the condition.
    """
    x = patch.x - patch.depth[:, None] * patch.normals
    points = Points(patch.elements.mesh, x, strict=False)
    contact, action = (
        np.full(len(x), none)
        if getattr(policy, what) is None
        else policy.at(points, what)[:, 0]
        for what, none in (("contact", 0), ("action", -1))
    )
    moves = [a.number for a in model.equation.coupling.actions if a.regime is None]
    return (contact == 0) & (action < 0), (contact != 0) | np.isin(action, moves)

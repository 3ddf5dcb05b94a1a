"""The sites: the points at which a chain reads its coefficients.

A site is a node, unless the data jump there. They are then read just beside it, at a
site in each orthant of its frame, which serves the controls whose drift leads into that
orthant.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from ...elements.elements import Elements
from ...elements.linearised import generic_mixture
from ...geometry.points import Points
from ...kernels.pointwise import Pointwise, shared
from ...problems.coefficients import may_jump
from ...problems.data.parameters import Parameters
from ...problems.equation import Equation
from ...support.parallel import largest
from ..obstacles import Obstacles
from .levels import GridLevel

# How far inside the boundary, and into an orthant, data are read; in spacings.
_INSIDE, _BESIDE = 1e-8, 1e-6
# The data jump if their values round a node differ by more than this part of their
# size. That size is at least this part of the largest, since smooth data may pass
# through zero.
_JUMP = 1e-3
# So many of the controls are enough to see a jump by.
_FEW_CONTROLS = 3


@dataclass(frozen=True, eq=False)
class Sites:
    """The sites of one level's own nodes, among the `SitePoints`.

    Attributes
    ----------
    rows, node
        Their rows among the points, and their nodes, which ascend from 0.
    forbidden
        Whether each direction, by (vector, sign), leads out of the site's orthant.
    """

    rows: np.ndarray
    node: np.ndarray
    forbidden: np.ndarray

    def of_nodes(self, kept: np.ndarray) -> Self:
        """Return those of these nodes."""
        used = np.isin(self.node, kept)
        node = np.searchsorted(kept, self.node[used])
        return type(self)(self.rows[used], node, self.forbidden[used])


def _orthants(d: int) -> np.ndarray:
    return np.array([*product((-1, 1), repeat=d)])


def beside(elements: Elements, level: GridLevel) -> Points:
    """Return a point in each orthant of each node, or in the nearest one inside."""
    stencils, d = level.stencils, elements.d
    node_set, on_side = stencils.node_set, stencils.kinds > 0
    # Unequal parts keep the points off the cells' diagonals.
    parts = np.where(on_side[:, None], -1, _orthants(d)) * generic_mixture(d)
    x = (node_set.x[:, None] + _BESIDE * parts @ stencils.axes).reshape(-1, d)
    return Points(
        elements.mesh, x + node_set.periods * (x < node_set.low), strict=False
    )


def obstacles_at_nodes(
    obstacles: Obstacles, equation: Equation, elements: Elements, level: GridLevel
) -> np.ndarray:
    """Return the obstacles at the nodes; where one jumps, on its tighter side."""
    values = obstacles.values
    if not any(map(may_jump, equation.obstacles.values())):
        return values
    around = obstacles.read(beside(elements, level)).reshape(-1, 2**elements.d, 2)
    tighter = np.column_stack([around[..., 0].max(axis=1), around[..., 1].min(axis=1)])
    size = largest(elements.comm, abs(values[np.isfinite(values)]))
    with np.errstate(invalid="ignore"):
        jumps = (tighter - values) * [1, -1] > _JUMP * size
    return np.where(jumps & (tighter[:, :1] <= tighter[:, 1:]), tighter, values)


class SitePoints:
    """The points that may be sites of this rank's nodes; collective."""

    def __init__(
        self, equation: Equation, elements: Elements, level: GridLevel
    ) -> None:
        stencils = level.stencils
        on_side = stencils.kinds > 0
        self._equation, self._comm, self._on_side = equation, elements.comm, on_side
        self._kernel = None
        if not may_jump(equation.written_residual):
            outward = np.einsum("pk,pki->pi", on_side, stencils.axes)
            x = stencils.node_set.x - _INSIDE * outward
            self.points = Points(elements.mesh, x, elements.V, strict=False)
            return
        jet = equation.jet
        self._kernel = Pointwise([equation.written_residual], [jet.state, jet.alpha])
        self.points = beside(elements, level)

    def sites(self, parameters: Parameters) -> Sites:
        """Return one for each node, or for each orthant where the data jump."""
        count, d = self._on_side.shape
        if self._kernel is None:
            every = np.arange(count, dtype=np.int32)
            return Sites(every, every, np.zeros((count, 2 * d), bool))
        inside = np.logical_not(self._on_side @ (_orthants(d) > 0).T)
        # In a game neither player could be held to an orthant, so one serves for all.
        jumps = self._jumps(self._kernel.bind(parameters)) & (
            not self._equation.is_game
        )
        inside[~jumps, 1:] = False
        node, orthant = np.nonzero(inside)
        signs = _orthants(d)[orthant] * (jumps[:, None] & ~self._on_side)[node]
        forbidden = np.stack([signs < 0, signs > 0], axis=2).reshape(-1, 2 * d)
        return Sites(np.flatnonzero(inside), node, forbidden)

    def _jumps(self, kernel: Pointwise) -> np.ndarray:
        """Return whether A, b, c or f jumps at each node."""
        count, d = self._on_side.shape
        fields, grid = kernel.fields(self.points), np.zeros((1, 1))
        if self._equation.controls:
            grid = self._equation.bind(kernel.parameters).control_set().grid()
        if len(grid) > _FEW_CONTROLS:
            grid = grid[1 :: len(grid) // _FEW_CONTROLS]
        # f, c, b and A each have their own units, so each is read alone.
        states = np.zeros((4, 1 + d + d * d))
        for state, part in zip(
            states[1:], np.split(np.arange(len(states.T)), [1, 1 + d]), strict=True
        ):
            state[part] = generic_mixture(len(part))
        jumps = np.zeros(count, bool)
        for alpha in grid:
            N = [
                kernel.run(self.points.x, fields, shared(s), shared(alpha))
                for s in states
            ]
            for values in (N[0], *(other - N[0] for other in N[1:])):
                values = np.nan_to_num(values, posinf=0, neginf=0)
                values = values.reshape(count, 2**d).T.copy()
                size = abs(values).max(axis=0)
                size = np.maximum(size, _JUMP * largest(self._comm, size))
                jumps |= np.ptp(values, axis=0) > _JUMP * size
        return jumps

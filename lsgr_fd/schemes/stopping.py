"""Where it is best to stop: u touches an obstacle ψ, and going on would be worse.

Touching alone does not tell. Far out of the money an option is worth its payoff, 0, to
within any scheme's error. But by the comparison principle, stopping gains only where ψ
itself is a strict supersolution, or for an upper obstacle a strict subsolution.
"""

from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import numpy as np

from ..elements.elements import Elements
from ..geometry.cells import determinant, inverse, reference_nodes
from ..geometry.fields import summed, with_halos
from ..kernels.equation import Evaluator, Kernels
from ..problems.implicit import ImplicitStep
from ..stencils.node_set import parts_of
from ..support.parallel import anywhere, range_of
from .obstacles import Obstacles

# A gain below this part of the terms in ∇ψ and D²ψ is the error of their differences.
_TRUNCATION = 1e-3
# Rounding ψ makes up to this part of each term.
_ROUND_OFF = 1e-13
# u is clear of an obstacle if this part of its range parts them.
_CLEAR = 1e-6


class _Simplices:
    """The small simplices that join the nodes, with their hat functions; collective."""

    def __init__(self, elements: Elements) -> None:
        V, cells, d = elements.V, elements.cells, elements.d
        parts = parts_of(cells, elements.V)
        self._V, self._nodes = V, V.cell_node_map().values[:, parts].reshape(-1, d + 1)
        corners = cells.points(reference_nodes(V))[:, parts].reshape(-1, d + 1, d)
        edges = corners[:, 1:] - corners[:, :1]
        gradients = inverse(edges).swapaxes(1, 2)
        self._hats = np.hstack([-gradients.sum(axis=1, keepdims=True), gradients])
        self._volumes = abs(determinant(edges))[:, None, None]
        self._around = self._sums(np.ones((*self._nodes.shape, 1)))
        # Each obstacle's last values, and their `differences`.
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _at_corners(self, values: np.ndarray) -> np.ndarray:
        return with_halos(self._V, values)[self._nodes]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        volumes = np.broadcast_to(self._volumes, (*self._nodes.shape, 1))
        return summed(self._V, volumes * values, self._nodes)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Return each node's mean of values by (simplex, corner or 1, component)."""
        return self._sums(values) / self._around

    def beside(self, flags: np.ndarray) -> np.ndarray:
        """Return whether each node, or one next to it, is flagged."""
        flagged = with_halos(self._V, 1.0 * flags) > 0
        near, every = np.zeros(len(flagged)), np.arange(len(flagged))
        near[self._nodes[reduce(np.logical_or, flagged[self._nodes.T])]] = 1
        return summed(self._V, near[:, None, None], every)[:, 0] > 0

    @cached_property
    def spacings(self) -> tuple[np.ndarray, np.ndarray]:
        """About the spacing at each node, and whether it is on the boundary."""
        sizes = np.linalg.norm(self._hats, axis=2, keepdims=True)
        means = self._mean(np.concatenate([sizes, self._hats], axis=2))
        # The gradient of a hat function has the mean 0, unless a side cuts it.
        return 1 / means[:, 0], abs(means[:, 1:]).max(axis=1) > _CLEAR * means[:, 0]

    def differences(self, sign: int, ψ: np.ndarray) -> np.ndarray:
        """Return the rows (ψ, ∇ψ, D²ψ) of linear elements with a lumped mass.

        They do not overshoot beside a kink, as those of higher degree do.
        """
        d, known = self._hats.shape[2], self._known.get(sign)
        if known and not anywhere(self._V.comm, known[0] != ψ):
            return known[1]
        by_simplex = np.einsum("sk,ski->si", self._at_corners(ψ), self._hats)[:, None]
        gradient = self._mean(by_simplex)
        jumps = self._at_corners(gradient) - by_simplex
        products = jumps[..., None] * self._hats[..., None, :]
        hessian = self._mean((d + 1) * products.reshape(-1, d + 1, d * d))
        self._known[sign] = ψ, np.column_stack([ψ, gradient, hessian])
        return self._known[sign][1]


# A run in time asks for the same ones at each of its times.
_SIMPLICES: WeakKeyDictionary[Elements, _Simplices] = WeakKeyDictionary()


def stopping_set(
    kernels: Kernels, elements: Elements, obstacles: Obstacles, u: np.ndarray
) -> np.ndarray:
    """Return −1 or 1 at the nodes that stop on an obstacle, else 0; collective."""
    equation, d, nodes = kernels.equation, elements.d, elements.nodes
    touches = obstacles.touches(u)
    lower, upper = obstacles.values.T
    # Where the two obstacles meet, one of them gains unless ψ solves the equation.
    found = touches * (lower == upper)
    if isinstance(equation, ImplicitStep):
        # Euler's ∂u/∂t is monotone, and BDF2's is not.
        step, values = equation.derivative, equation.parameters
        euler = (
            (step.shift, values[step.euler_shift]),
            (step.history, values[step.last]),
        )
        equation = equation.bind(values.with_values(euler))
    simplices = _SIMPLICES.get(elements) or _Simplices(elements)
    if not equation.steady:
        _SIMPLICES[elements] = simplices
    h, on_a_side = simplices.spacings
    tangent = Evaluator(equation, kernels.tangent, nodes, h)
    orders = np.repeat([0, 1, 2], [1, d, d * d])
    for sign, ψ in (-1, lower), (1, upper):
        if not anywhere(elements.comm, touches == sign):
            continue
        ψ = np.where(np.isfinite(ψ), ψ, u)
        differences = simplices.differences(sign, ψ)
        N, derivatives = np.split(tangent(differences), [1], axis=1)
        errors = _TRUNCATION * abs(differences) * (orders > 0)
        errors += _ROUND_OFF * abs(ψ[:, None]) / h[:, None] ** orders
        # A neighbour's gain counts, since the differences are of low order.
        uncertainty = (abs(derivatives) * errors).sum(axis=1)
        gains = simplices.beside(~(sign * N[:, 0] <= uncertainty))
        # An obstacle may also hold u against a side's condition, and on the side alone.
        clear = abs(u - ψ) > _CLEAR * range_of(elements.comm, u)
        holds = on_a_side & simplices.beside(clear)
        holds[obstacles.given] = False
        found[(touches == sign) & (gains | holds)] = sign
    return found

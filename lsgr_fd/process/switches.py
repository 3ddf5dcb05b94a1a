"""The jumps of a process's coefficients that lie between two nodes.

A node stands for the half of each edge that is nearer to it. If the control or the data
switch within that half, the state spends a share of its time there under the other
node's coefficients. The switch is the zero of a level set, interpolated linearly:

- for a condition a < b in the coefficients, a − b;
- for a control, the gain of one node's over the other's, N(αᵢ) − N(αⱼ);
- for a ridge of u that the state leaves, the gap between the two tangent planes.

So the rates follow a switch as it moves, and have a derivative by its place.
Everything is collective.
"""

from functools import cache, partial

import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..adjoint.terms import Term, pullback
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..kernels.pointwise import Pointwise
from ..problems.equation import Equation
from ..problems.jet import slices, symbol
from ..support.halos import Halo
from ..support.parallel import anywhere, largest
from .fluxes import Edges
from .row_functions import RowFunction

SMOOTH, KINK, NO_SWITCH = range(3)
"""At a node u is smooth, or has a kink; or the node has no switch beside it."""

# A control may jump on an edge if it changes by this many times as much as on the
# opposite one, or by the second part of its largest size.
_ABRUPT, _LARGE = 2, 1 / 16
# A gain below this part of the equation's largest term is round-off, or a tie.
_TIE = 1e-10


def coefficients_kernel(kernels: Kernels) -> Pointwise:
    """Return that of A, b, c and the links' weights; then the level sets, N and α."""
    equation = kernels.equation
    A, b, c, _, *weights = equation.coefficients
    conditions = dict.fromkeys(
        e
        for coefficient in (A, b, c, *weights)
        for e in unique_pre_traversal(coefficient)
        if isinstance(e, GE | GT | LE | LT)
        and equation.jet.alpha not in set(unique_pre_traversal(e))
    )
    levels = [e.ufl_operands[0] - e.ufl_operands[1] for e in conditions]
    N = equation.sense * equation.written_residual
    if equation.control is not None:
        levels += N, equation.jet.alpha if equation.controls else equation.control
    return kernels.maximum(N, [A, b, c, *weights, *levels])


def _given_control(equation: Equation) -> Pointwise:
    """Return the kernel of that N, for a state and any control."""
    jet = equation.jet
    N = equation.sense * equation.written_residual
    α = equation.jet.alpha
    if (change := jet.perturbation) is not None:
        rule = ufl.replace(equation.control, {change: ufl.zero(change.ufl_shape)})
        N = ufl.replace(N, {change: (α := symbol(*change.ufl_shape)) - rule})
    return Pointwise([N], [jet.state, α])


def _share(d: int, row: Expr, constants: Expr) -> list[Expr]:
    """Return the share of time, given the level set, A and b at an edge's two ends."""
    reach, *way = constants
    here, there = np.reshape(np.array([*row], object), (2, -1))
    length = reach * (1 / 2 - here[0] / (here[0] - there[0]))
    # The time is in inverse proportion to the rate of crossing the edge.
    drift = sum(abs(np.dot(end[1 + d * d :], way)) for end in (here, there)) / 2
    squares = np.outer(np.array(way, object), np.array(way, object)).ravel()
    own, other = (
        2 * np.dot(end[1:][: d * d], squares) + drift for end in (here, there)
    )
    whole = length * own + (1 - length) * other
    return [ufl.conditional(ufl.gt(whole, 0), length * own / whole, length)]


@cache
def _formula(d: int) -> RowFunction:
    return RowFunction(partial(_share, d), 2 * (1 + d * d + d), 1 + d)


class Switches:
    """The coefficients at the nodes, averaged over the switches beside them.

    Parameters
    ----------
    evaluate, states, found
        The `coefficients_kernel` at the nodes, with its input and its values.
    width, kinds
        The number of coefficients among those, and what is at each node.

    Attributes
    ----------
    own, mixed
        By node: A, the upwind rates of the first differences, c and the links' weights;
        without the switches, and with them.
    """

    def __init__(
        self,
        edges: Edges,
        kernels: Kernels,
        evaluate: Evaluator,
        states: np.ndarray,
        found: np.ndarray,
        width: int,
        kinds: np.ndarray,
    ) -> None:
        self._edges, self._evaluate, self._found = edges, evaluate, found
        node_set, equation = edges.stencils.node_set, kernels.equation
        self._d, self._width, self._comm = node_set.d, width, node_set.comm
        control = equation.jet.alpha if equation.controls else equation.control
        size = 0 if control is None else 1 + int(np.prod(control.ufl_shape))
        self._N = found.shape[1] - size
        self.own, self._halo = self._upwind(found, slice(None)), None
        self.mixed = self.own.copy()
        if width == found.shape[1]:
            return
        node, k = np.nonzero(self._candidates(kinds))
        if not anywhere(self._comm, len(node)):
            return
        pairs = np.column_stack(
            [node_set.numbering.numbers[node], edges.neighbours[node, k]]
        )
        self._node, self._halo = node, Halo(node_set.numbering, pairs)
        # From here on, arrays are by (edge, end, ...).
        self._ends, self._states, x, kinds = map(
            self._halo.read, (found, states, evaluate.x, kinds)
        )
        self._way = node_set.wrapped(x[:, 1] - x[:, 0])
        levels, self._other = self._ends[..., width : self._N], None
        if size:
            kernel = kernels.compiled(_given_control, partial(_given_control, equation))
            points = Points(evaluate.points.mesh, x.reshape(-1, self._d), strict=False)
            others = self._ends[:, ::-1, self._N + 1 :]
            inputs = [a.reshape(-1, a.shape[2]) for a in (self._states, others)]
            self._other = Term(kernel, points, np.zeros(0), inputs)
            levels = np.dstack([levels, self._gains(states), self._tangents()])
        self._choose(levels, kinds, edges.reach[node, k])
        self._mix()

    def _upwind(self, found: np.ndarray, node: np.ndarray | slice) -> np.ndarray:
        """Return rows like those of `mixed`, in the frames of these nodes."""
        A, b, rest = np.split(found[:, : self._width], self._cuts(self._d), axis=1)
        along = np.einsum("pki,pi->pk", self._edges.stencils.duals[node], b)
        signed = (along[..., None] * [1, -1]).reshape(-1, 2 * self._d)
        return np.hstack([A, np.maximum(signed, 0), rest])

    def _by_found(
        self, found: np.ndarray, node: np.ndarray | slice, loads: np.ndarray
    ) -> np.ndarray:
        """Return the transposed derivative of `_upwind`; at b = 0, the mean of two."""
        by_A, by_rates, rest = np.split(loads, self._cuts(2 * self._d), axis=1)
        duals = self._edges.stencils.duals[node]
        b = found[:, slice(*self._cuts(self._d))]
        forward = (1 + np.sign(np.einsum("pki,pi->pk", duals, b))) / 2
        along = forward * by_rates[:, ::2] - (1 - forward) * by_rates[:, 1::2]
        by_b = np.einsum("pk,pki->pi", along, duals)
        return np.hstack([by_A, by_b, rest, np.zeros_like(found[:, self._width :])])

    def _cuts(self, drift: int) -> list[int]:
        return [self._d**2, self._d**2 + drift]

    def _candidates(self, kinds: np.ndarray) -> np.ndarray:
        """Return which edges may hold a switch."""
        halo, levels = self._edges.halo, self._found[:, self._width : self._N]
        found = (halo.read(levels) * levels[:, None] <= 0).any(axis=2)
        if (α := self._found[:, self._N + 1 :]).shape[1]:
            sizes = [largest(self._comm, abs(column)) or 1 for column in α.T]
            change = (abs(halo.read(α) - α[:, None]) / sizes).max(axis=2)
            opposite = change[:, np.arange(2 * self._d) ^ 1]
            found |= change > np.minimum(_ABRUPT * opposite, _LARGE)
        return found & (np.maximum(halo.read(kinds), kinds[:, None]) < NO_SWITCH)

    def _gains(self, states: np.ndarray) -> np.ndarray:
        """Return N(αᵢ) − N(αⱼ) at both ends; NaN for a tie."""
        assert self._other
        kernel, points, _, inputs, _ = self._other
        gains = (self._ends[..., self._N] - kernel(points, *inputs).reshape(-1, 2)) * [
            1,
            -1,
        ]
        p, H = slices(self._d)
        terms = self._found[:, : self._d**2 + self._d + 1] * np.hstack(
            [states[:, H], states[:, p], states[:, :1]]
        )
        tie = abs(gains[:, :1] - gains[:, 1:]) <= _TIE * largest(self._comm, abs(terms))
        return np.where(tie, np.nan, gains)

    def _tangents(self) -> np.ndarray:
        """Return the first end's tangent plane less the second's, at both ends."""
        u, p = self._states[..., 0], self._states[:, ::-1, slices(self._d)[0]]
        return u[:, :1] - u[:, 1:] + np.einsum("pei,pi->pe", p, self._way)

    def _choose(self, levels: np.ndarray, kinds: np.ndarray, reach: np.ndarray) -> None:
        """Find the level set that places each edge's switch, and its share."""
        count, d = self._N - self._width, self._d
        with np.errstate(all="ignore"):
            place = levels[:, 0] / (levels[:, 0] - levels[:, 1])
        place[~((place >= 0) & (place <= 1))] = np.inf
        smooth = (kinds == SMOOTH).all(axis=1)
        place[~smooth, : count + 1] = np.inf
        if self._other:
            # N jumps with a condition, so its gains then say nothing.
            place[(place[:, :count] <= 1).any(axis=1), count] = np.inf
            # The state leaves a ridge on both sides. A valley stays on the nodes.
            drift = self._ends[..., slice(*self._cuts(d))]
            along = np.einsum("pei,pi->pe", drift, self._way)
            place[smooth | (along[:, 0] > 0) | (along[:, 1] < 0), -1] = np.inf
        self._near = near = np.flatnonzero(place.min(axis=1) < 1 / 2)
        self._level = np.eye(place.shape[1])[place[near].argmin(axis=1)]
        chosen = levels[near, :, self._level.argmax(axis=1)]
        rows = np.dstack([chosen, self._ends[near, :, : d * d + d]])
        way = self._way[near] / (self._way[near] ** 2).sum(axis=1, keepdims=True)
        self._inputs = (
            rows.reshape(-1, 2 * rows.shape[2]),
            np.column_stack([reach[near], way]),
        )
        self._shares = _formula(d)(*self._inputs)

    def _mix(self) -> None:
        """Move each coefficient by the switch that changes it most.

        An oblique switch crosses several of a node's edges, and must count only once.
        """
        node, size = self._node[self._near], self._d**2
        self._changes = self._upwind(self._ends[self._near, 1], node) - self.own[node]
        scores = self._shares * abs(self._changes)
        # A moves as a whole, and so stays semidefinite.
        scores[:, :size] = scores[:, :size].max(axis=1, keepdims=True)
        most, ties = np.zeros((2, *self.mixed.shape))
        np.maximum.at(most, node, scores)
        np.add.at(ties, node, best := scores == most[node])
        self._used = best / ties[node]
        np.add.at(self.mixed, node, self._used * self._shares * self._changes)

    def transposed(
        self, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float, list[Term]]:
        """Return the derivatives of loads · `mixed` by `found` and by the states.

        Then come the terms by which it reads the data otherwise.
        """
        if self._halo is None:
            return self._by_found(self._found, slice(None), loads), 0.0, []
        near, d, N, count = self._near, self._d, self._N, self._N - self._width
        node, by_ends = self._node[near], np.zeros(self._ends.shape)
        used, loads = self._used * loads[node], loads.copy()
        np.subtract.at(loads, node, used * self._shares)
        by_ends[near, 1] = self._by_found(
            self._ends[near, 1], node, used * self._shares
        )
        by_shares = (used * self._changes).sum(axis=1, keepdims=True)
        by_rows = _formula(d).transposed(*self._inputs, by_shares)
        by_rows = by_rows.reshape(-1, 2, 1 + d * d + d)
        by_ends[near, :, : d * d + d] += by_rows[..., 1:]
        by_levels = np.zeros((len(by_ends), 2, self._level.shape[1]))
        by_levels[near] = by_rows[..., :1] * self._level[:, None]
        by_ends[..., self._width : N] += by_levels[..., :count]
        by_states, terms = np.zeros(self._states.shape), []
        if self._other:
            by_gains, by_planes = by_levels[..., count] * [1, -1], by_levels[..., -1]
            terms = [term := self._other._replace(seeds=-by_gains.reshape(-1, 1))]
            by_state, by_α = pullback(term, term.kernel.symbols)
            by_ends[..., N] += by_gains
            by_ends[:, ::-1, N + 1 :] += by_α.reshape(-1, 2, by_α.shape[1])
            by_states += by_state.reshape(by_states.shape)
            by_states[..., 0] += by_planes.sum(axis=1, keepdims=True) * [1, -1]
            by_states[:, ::-1, slices(d)[0]] += (
                by_planes[..., None] * self._way[:, None]
            )
        by_found = self._by_found(self._found, slice(None), loads)
        return (
            by_found + self._halo.summed(by_ends),
            self._halo.summed(by_states),
            terms,
        )

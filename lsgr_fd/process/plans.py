"""A solution's policy as tables, which every rank can read at any point."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Constant
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.cells import determinant, inverse, tree
from ..geometry.points import Points
from ..kernels.pointwise import Pointwise, shared
from ..problems.coefficients import gradient
from ..problems.control_set import ControlSet
from ..problems.controls import Searchable
from ..schemes.coupling.landings import Landed, Landings
from ..schemes.monotone.policy import Policy
from ..schemes.policy import states_at
from ..support.parallel import gathered
from .process import Regime, coefficients_of

# Where the controls round a point differ by more than this part of all that are used,
# the policy jumps there, and the nearest node's holds.
_JUMPS = 0.2
# A side counts as flat, from a node, if its normal is within this cosine of the way to
# it.
_FLAT = 0.7


class Choices:
    """A control, or an impulse's size, at each node."""

    def __init__(self, values: np.ndarray, controls: Searchable) -> None:
        self._values, view = np.nan_to_num(values), ControlSet(controls)
        lo, hi, steps = view.bounds()
        self._periods = (hi - lo) * [
            getattr(side, "periodic", False) for side in view.sides or lo
        ]
        self._allowed = _JUMPS * np.ptp(self._values, axis=0) * (steps > 0)

    def __call__(
        self, at: Landed, nearest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return it at some points, and whether it jumps there."""
        own = self._values[nearest]
        gaps = (self._values[at.ends] - own[:, None]) * (at.weights > 0)[..., None]
        if self._periods.any():
            gaps -= self._periods * np.round(
                gaps / np.where(self._periods, self._periods, 1)
            )
        jumps = np.logical_or.reduce(
            [abs(gap) > self._allowed for gap in gaps.swapaxes(0, 1)]
        )
        jumps = jumps.any(axis=1)
        return own + np.einsum("pk,pki->pi", at.weights, gaps) * ~jumps[:, None], jumps


def _sticky(at: Policy) -> np.ndarray:
    """Return `Plan.sticky` at this rank's nodes."""
    level, moves = at.chain.level, at.waiting
    d, duals = level.stencils.web.d, level.stencils.duals[level.own]
    noise = np.einsum("pki,pij,pkj->pk", duals, moves.A.reshape(-1, d, d), duals)
    slow = (level.stencils.kinds[level.own] > 0) & (
        noise < moves.rates[:, 1 : 2 * d : 2]
    )
    return slow.any(axis=1) & at.chain.hamiltonian.kernels.turns


class Plan:
    """One regime's policy, and its data as they are when they are asked for.

    Every method is collective, and gives every rank the same answer.

    Attributes
    ----------
    states, contact, action
        At each node: (u, g, Dg); −1 or 1 where the state stops; and the action's place
        among the equation's, or −1.
    sticky
        Whether the noise is switched off on a side there, so that only the drift can
        take the state back in.
    """

    def __init__(self, regime: Regime, kernels: dict[Any, Any]) -> None:
        self.rungs = rungs = regime.rungs
        self.equation = rungs.equation
        self.chain = regime.policy.chain
        self._kernels = kernels
        level, comm, solution = self.chain.level, rungs.elements.comm, regime.solution
        self.web = level.stencils.web
        self.landings = kernels.setdefault(
            (rungs, "landings"), Landings(self.web, level.nodes, rungs.walls)
        )
        self.conditions = rungs.walls.conditions(rungs.boundary)
        self.states = gathered(
            comm, states_at((solution.u, solution.g), rungs.elements.nodes)
        )
        self.contact, acts = gathered(comm, regime.contact), regime.acts
        self.action = gathered(comm, acts.which) if acts else None
        self.controls, self.sizes = None, {}
        if controls := self.equation.controls:
            # On a kink both ways are as good, and their mean is not. So the chain
            # chooses.
            shares, hamiltonian = regime.policy.at_sites[1], self.chain.hamiltonian
            used = np.flatnonzero(shares)
            first = used[np.unique(hamiltonian.sites.of[used], return_index=True)[1]]
            found = gathered(comm, hamiltonian.evaluate.controls[first])
            held = self.chain.held[0]
            x = self.web.x / self.web.units
            if 0 < held.sum() < len(held):
                # Where u is given, the chain's control means nothing.
                found[held] = found[~held][tree(x[~held]).query(x[held])[1]]
            self.controls = Choices(found, controls)
        self.sticky = gathered(comm, _sticky(regime.policy))
        for k, action in enumerate(self.equation.coupling.actions):
            if action.sizes and self.chain.actions:
                found = self.chain.actions.offer(
                    k, regime.policy.everyone, regime.policy.jets
                ).size
                self.sizes[k] = Choices(
                    gathered(comm, found[:, : ControlSet(action.sizes.searched).width]),
                    action.sizes.searched,
                )

    def read(
        self,
        expressions: Sequence[Expr],
        x: np.ndarray,
        symbols: Sequence[Any] = (),
        *values: np.ndarray,
    ) -> np.ndarray:
        """Return expressions at points, given the values of some symbols there."""
        if (key := (*map(id, expressions), *map(id, symbols))) not in self._kernels:
            # The expressions are kept too, so that their ids are not used again.
            self._kernels[key] = Pointwise(expressions, symbols), expressions
        return self._run(self._kernels[key][0], x, *values)

    def _run(self, kernel: Pointwise, x: np.ndarray, *values: np.ndarray) -> np.ndarray:
        mesh = self.rungs.elements.mesh
        own = np.array_split(x, mesh.comm.size)[mesh.comm.rank]
        fields = kernel.fields(Points(mesh, own, strict=False))
        return kernel.run(
            x, gathered(mesh.comm, fields) if fields.shape[1] else x[:, :0], *values
        )

    def interpolated(self, table: np.ndarray, at: Landed) -> np.ndarray:
        """Return the rows of a table by node, at some points."""
        return np.einsum("pk,pk...->p...", at.weights, table[at.ends])

    def inputs(self, at: Landed, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the state's symbol, and of the control's."""
        equation, count = self.equation, len(nearest)
        reads = equation.feedback or equation.is_recursive or self._f_reads_u
        state = self.interpolated(self.states, at) if reads else shared(self.states[0])
        if not self.controls:
            return state, np.zeros((count, 1))
        alpha, jumps = self.controls(at, nearest)
        if (
            jumps.any()
            and not self.rungs.kernels.turns
            and not equation.has_controlled_links
        ):
            alpha[jumps] = self._searched(
                Landed(*(part[jumps] for part in at)), alpha[jumps]
            )
        return state, alpha

    def _searched(self, at: Landed, start: np.ndarray) -> np.ndarray:
        """Return the best control at points, for u's slope in their own simplices."""
        web, states = self.web, self.interpolated(self.states, at)
        edges = web.wrapped(web.x[at.ends[:, 1:]] - web.x[at.ends[:, :1]])
        solid, u = determinant(edges) != 0, self.states[at.ends, 0]
        slopes = inverse(edges[solid]) @ (u[solid, 1:] - u[solid, :1])[..., None]
        states[solid, 1 : 1 + web.d] = slopes[..., 0]
        self._run(
            self.rungs.model.kernels.policy,
            at.stops,
            states,
            shared(0),
            shared(0),
            start,
        )
        return start

    @cached_property
    def _f_reads_u(self) -> bool:
        return self.equation.jet.state in extract_type(
            coefficients_of(self.equation)[3], Constant
        )

    def coefficients(
        self, x: np.ndarray, inputs: tuple[np.ndarray, ...]
    ) -> list[np.ndarray]:
        """Return A, b, c, f, the links' weights and the user's control."""
        equation, d = self.equation, self.web.d
        expressions = [
            *coefficients_of(equation),
            *[equation.control] * (equation.control is not None),
        ]
        found = self.read(
            expressions, x, [equation.jet.state, equation.jet.alpha], *inputs
        )
        return np.split(
            found, np.cumsum([d * d, d, 1, 1, len(equation.coupling.links)]), axis=1
        )

    @cached_property
    def exits(self) -> tuple[np.ndarray, ...] | None:
        """At each node: the distance to where u is given, the way there, and whose.

        That is the number of a side, or −1 less that of a target.
        """
        walls, x, found = self.rungs.walls, self.web.x, []
        if len(rows := np.flatnonzero(np.isin(walls.side, walls.absorbing))):
            distance, nearest = tree(x[walls.node[rows]]).query(x)
            way, n = x[walls.node[rows[nearest]]] - x, walls.normal[rows[nearest]]
            flat = (depth := np.einsum("pi,pi->p", way, n)) >= _FLAT * distance
            way = np.where(flat[:, None], n, way / np.where(flat, 1, distance)[:, None])
            found.append(
                (np.where(flat, depth, distance), way, walls.side[rows[nearest]])
            )
        for k, target in enumerate(self.equation.targets):
            if target.level_set is not None:
                both = [target.level_set, gradient(target.level_set, self.web.d)]
                values = self.read(self._kernels.setdefault((self.rungs, k), both), x)
                φ, slope = (
                    values[:, :1],
                    np.nan_to_num(values[:, 1:], posinf=0, neginf=0),
                )
                least = abs(φ) / self.web.units.sum() + np.finfo(float).tiny
                size = np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), least)
                found.append(((φ / size)[:, 0], -slope / size, np.full(len(x), -1 - k)))
        if not found:
            return None
        best = np.argmin([distance for distance, *_ in found], axis=0), range(len(x))
        return tuple(np.array(parts)[best] for parts in zip(*found, strict=True))

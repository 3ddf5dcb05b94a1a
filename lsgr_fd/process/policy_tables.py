"""A solution's policy as tables, which every rank can read at any point."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from firedrake import Constant
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.cells import determinant, inverse
from ..geometry.neighbours import between_jumps, jumps_of
from ..geometry.points import Points
from ..kernels.pointwise import Pointwise, shared
from ..problems.data.parameters import Parameters
from ..problems.jet import slices
from ..results.policy import one_sided
from ..schemes.coupling.landings import LocatedLandings
from ..schemes.coupling.links import net_of
from ..support.parallel import anywhere, gathered
from .process import Regime
from .whole_mesh import WholeMesh

# Where the controls round a point differ by more than this part of all that are used,
# the policy may jump, so the control is searched for and not interpolated.
_JUMPS = 0.2


class Decision(NamedTuple):
    """For some points: (u, p, H), the searched control, and the step to the site."""

    state: np.ndarray
    alpha: np.ndarray
    step: np.ndarray


class Coefficients(NamedTuple):
    """For some points: A, b, f + λ, the discount, the links' rates and the control."""

    A: np.ndarray
    b: np.ndarray
    f: np.ndarray
    discount: np.ndarray
    rates: np.ndarray
    control: np.ndarray

    def or_else(self, other: Self, rows: np.ndarray | bool = False) -> Self:
        """Return these, but the other's in some rows and wherever one is undefined."""
        return type(self)(
            *(
                np.where(rows | ~np.isfinite(own.T), theirs.T, own.T).T
                for own, theirs in zip(self, other, strict=True)
            )
        )


def nearest_node(at: LocatedLandings) -> np.ndarray:
    """Return the node that has the most weight at each point."""
    return at.ends[np.arange(len(at.ends)), at.weights.argmax(axis=1)]


class PolicyTables:
    """One regime's `Policy` at all nodes.

    Every method is collective, and each rank gives its own points. `constant` is the λ
    of an ergodic problem.

    Attributes
    ----------
    duals, spacings
        Each node's dual frame, and the longest vector of its frame.
    states, contact, action
        At each node: (u, p, H); −1 or 1 where the state stops; and the action's place
        among the equation's, or −1.
    """

    def __init__(self, regime: Regime, constant: float, whole: WholeMesh) -> None:
        self.levels = levels = regime.levels
        self.equation, self.chain = levels.equation, regime.at.chain
        self._whole, self._policy = whole, regime.policy
        policy, nodes = regime.policy, levels.elements.nodes
        level, comm = self.chain.level, self.chain.level.comm
        self.landings, self.node_set = whole.landings, whole.node_set
        self.duals = gathered(comm, level.stencils.duals)
        self.spacings = gathered(comm, level.stencils.lengths.max(axis=1))
        self._on_side = gathered(comm, level.stencils.kinds > 0)
        self.comm, self._constant, self._boundary = comm, constant, levels.boundary
        self.is_noisy = levels.kernels.has_diffusion
        self.states = gathered(comm, own := policy.confined(nodes))
        sites = policy.sites(nodes)
        self._sites = self.node_set.wrapped(gathered(comm, sites.x - nodes.x))
        self.contact = gathered(comm, regime.contact)
        interventions = regime.interventions
        self.action = gathered(comm, interventions.which) if interventions else None
        self._controls = np.zeros((len(self.states), 1))
        if self.equation.controls:
            search = policy.search(policy.hamiltonian.policy, sites)
            search(own)
            self._controls = gathered(comm, search.controls)
            steps = self.equation.control_set().bounds()[2]
            used = np.maximum(np.ptp(self._controls, axis=0), steps)
            self._smooth = _JUMPS * used * (steps > 0)
        self._kink, self._sizes = np.zeros(len(self.states), bool), None
        if policy.kink is not None:
            self._kink = gathered(comm, policy.at(nodes, "kink")[:, 0]) > 0.5
        if interventions and policy.size is not None:
            tables = policy.size, jumps_of(policy.size)
            sizes, jumps = (gathered(comm, nodes.sample(f, "size")) for f in tables)
            self._sizes = sizes, jumps > 0.5

    def bind(self, parameters: Parameters) -> Self:
        """Return the same policy, with other values of the data."""
        other = copy.copy(self)
        other.equation = self.equation.bind(parameters)
        for name in ("conditions", "exits"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def conditions(self) -> np.ndarray:
        """The rows (q, k, β) of the sides, by boundary node."""
        boundary = self._boundary.bind(self.equation.parameters)
        return self.levels.boundary_nodes.conditions(boundary)

    def read(
        self,
        expressions: Sequence[Expr],
        x: np.ndarray,
        symbols: Sequence[Any] = (),
        *values: np.ndarray,
    ) -> np.ndarray:
        """Return expressions at points, given the values of some symbols there."""
        return self._run(self._whole.kernel(expressions, symbols), x, *values)

    def _run(self, kernel: Pointwise, x: np.ndarray, *values: np.ndarray) -> np.ndarray:
        mesh, kernel = self.levels.elements.mesh, kernel.bind(self.equation.parameters)
        return kernel(Points(mesh, x, strict=False), *values)

    def interpolated(self, table: np.ndarray, at: LocatedLandings) -> np.ndarray:
        """Return the rows of a table by node, at some points."""
        return np.einsum("pk,pk...->p...", at.weights, table[at.ends])

    def size(self, at: LocatedLandings) -> np.ndarray:
        """Return the size of the best impulse at some points."""
        assert self._sizes
        tables = (table[at.ends] for table in self._sizes)
        return between_jumps(at.weights, at.weights.argmax(axis=1), *tables)

    def _states(self, at: LocatedLandings) -> tuple[np.ndarray, np.ndarray]:
        """Return `Policy.states` at some points, and the steps to `Policy.sites`."""
        states, steps = self.interpolated(self.states, at), np.zeros_like(at.stops)
        if not len(rows := np.flatnonzero(self._beside_a_kink(at))):
            return states, steps
        ends, p = at.ends[rows], slices(self.node_set.d)[0]
        offsets = self.node_set.wrapped(at.stops[rows, None] - self.node_set.x[ends])
        u, in_cell = self.states[ends, 0], states[rows, p]
        edges, rises = offsets[:, :1] - offsets[:, 1:], u[:, 1:] - u[:, :1]
        whole = determinant(edges) != 0
        in_cell[whole] = np.einsum("pik,pk->pi", inverse(edges[whole]), rises[whole])
        states[rows, p], steps[rows] = one_sided(
            at.weights[rows],
            offsets,
            u,
            self.states[ends, p],
            self._sites[ends],
            in_cell,
        )
        return states, steps

    def _beside_a_kink(self, at: LocatedLandings) -> np.ndarray:
        return self.interpolated(self._kink, at) > 0

    def decision(self, at: LocatedLandings) -> Decision:
        """Return what the policy does at some points."""
        equation = self.equation
        state: np.ndarray = shared(self.states[0])
        steps = np.zeros_like(at.stops)
        if equation.feedback or equation.is_recursive or self._f_reads_u:
            state, steps = self._states(at)
        if not equation.controls:
            return Decision(state, shared(0), steps)
        around = self._controls[at.ends.T]
        own = around[at.weights.argmax(axis=1), range(len(at.ends))]
        # Equal controls keep their exact value, and so stay in a finite set.
        alpha = own + np.einsum("pk,kpi->pi", at.weights, around - own)
        jumps = (np.ptp(around, axis=0) > self._smooth).any(axis=1)
        if anywhere(self.comm, jumps := jumps | self._beside_a_kink(at)):
            some, found = LocatedLandings(*(part[jumps] for part in at)), own[jumps]
            kernel, zero = self._policy.hamiltonian.policy, shared(0)
            states, steps[jumps] = self._states(some)
            self._run(kernel, some.stops + steps[jumps], states, zero, zero, found)
            alpha[jumps] = found
        return Decision(state, alpha, steps)

    @cached_property
    def sticky(self) -> np.ndarray:
        """Whether the control switches the noise off at each node of a side.

        Then only the drift can take the state back in.
        """
        duals = self.duals
        if not self.chain.hamiltonian.kernels.noise_is_controlled:
            return np.zeros(len(self.states), bool)
        decision = Decision(self.states, self._controls, self._sites)
        A, b, *_ = self.coefficients(self.node_set.x, decision)
        noise = np.einsum("pki,pij,pkj->pk", duals, A, duals)
        inward = -np.einsum("pki,pi->pk", duals, b)
        return (self._on_side & (noise < inward)).any(axis=1)

    @cached_property
    def _f_reads_u(self) -> bool:
        return self.equation.jet.state in extract_type(
            self.equation.coefficients[3], Constant
        )

    def coefficients(self, x: np.ndarray, decision: Decision) -> Coefficients:
        """Return those at some points, for what the policy does there."""
        equation, d = self.equation, self.node_set.d
        expressions = equation.coefficients
        if equation.control is not None:
            expressions.append(equation.control)
        symbols = equation.jet.state, equation.jet.alpha
        found = self.read(
            expressions, x + decision.step, symbols, decision.state, decision.alpha
        )
        widths = d * d, d, 1, 1, len(equation.coupling.links)
        A, b, c, f, rates, control = np.split(found, np.cumsum(widths), axis=1)
        discount, f = net_of(c[:, 0], rates.sum(axis=1)), f[:, 0] + self._constant
        return Coefficients(A.reshape(-1, d, d), b, f, discount, rates, control)

    def goes_on(self, at: LocatedLandings) -> np.ndarray:
        """Return whether the state neither ends nor acts at some points."""
        node = nearest_node(at)
        found = (at.side < 0) & (self.contact[node] == 0)
        if self.action is not None:
            found &= self.action[node] < 0
        if self.exits:
            found &= self.interpolated(self.exits[0], at) > 0
        return found

    @cached_property
    def exits(self) -> tuple[np.ndarray, ...] | None:
        """At each node: the distance to where u is given, the way there, and its owner.

        That is the number of a side, or −1 less that of a target.
        """
        x, found = self.node_set.x, [*self._whole.to_the_sides]
        for k, level_set in self._whole.level_sets.items():
            φ, Dφ = np.split(self.read(level_set, x), [1], axis=1)
            Dφ = np.nan_to_num(Dφ, posinf=0, neginf=0)
            least = abs(φ) / self.node_set.units.sum() + np.finfo(float).tiny
            size = np.maximum(np.linalg.norm(Dφ, axis=1, keepdims=True), least)
            found.append(((φ / size)[:, 0], -Dφ / size, np.full(len(x), -1 - k)))
        if not found:
            return None
        best = np.argmin([distance for distance, *_ in found], axis=0), range(len(x))
        return tuple(np.array(parts)[best] for parts in zip(*found, strict=True))

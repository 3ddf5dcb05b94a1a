"""A solution's policy as tables, which every rank can read at any point."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Constant
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.cells import determinant, inverse, tree
from ..geometry.neighbours import between_jumps, jumps_of
from ..geometry.points import Points
from ..kernels.pointwise import Pointwise, shared
from ..problems.coefficients import gradient
from ..problems.jet import slices
from ..results.policy import one_sided
from ..schemes.coupling.landings import Landed, Landings
from ..support.parallel import gathered
from .process import Regime, coefficients_of

# Where the controls round a point differ by more than this part of all that are used,
# the policy may jump, so the control is searched for and not interpolated.
_JUMPS = 0.2
# A side counts as flat, from a node, if its normal is within this cosine of the way to
# it.
_FLAT = 0.7


class PolicyTables:
    """One regime's `Policy` at all nodes.

    Every method is collective, and gives every rank the same answer.

    Attributes
    ----------
    states, contact, action
        At each node: (u, p, H); −1 or 1 where the state stops; and the action's place
        among the equation's, or −1.
    """

    def __init__(self, regime: Regime, kernels: dict[Any, Any]) -> None:
        self.levels = levels = regime.levels
        self.equation, self.chain = levels.equation, regime.at.chain
        self._kernels, self._policy = kernels, regime.policy
        policy, level, nodes = regime.policy, self.chain.level, levels.elements.nodes
        self.node_set, comm = level.stencils.node_set, level.comm
        self.landings = kernels.setdefault(
            (levels, "landings"),
            Landings(self.node_set, level.nodes, levels.boundary_nodes),
        )
        self.conditions = levels.boundary_nodes.conditions(levels.boundary)
        self.states = gathered(comm, own := policy.confined(nodes))
        self.contact, interventions = (
            gathered(comm, regime.contact),
            regime.interventions,
        )
        self.action = gathered(comm, interventions.which) if interventions else None
        self._controls = np.zeros((len(self.states), 1))
        if self.equation.controls:
            (search := policy.search(policy.hamiltonian.policy, nodes))(own)
            if policy.nodal_control is not None:
                # Where u is given, the chain has no choice to make.
                free = ~self.chain.prescribed[0][level.own]
                search.controls[free] = policy.at(nodes, "nodal_control")[free]
            self._controls = gathered(comm, search.controls)
            steps = self.equation.control_set().bounds()[2]
            used = np.maximum(np.ptp(self._controls, axis=0), steps)
            self._smooth = _JUMPS * used * (steps > 0)
        self._ridge = self._sizes = None
        if policy.ridge is not None:
            self._ridge = gathered(comm, policy.at(nodes, "ridge")[:, 0]) > 0.5
        if interventions and policy.size is not None:
            tables = policy.size, jumps_of(policy.size)
            sizes, jumps = (gathered(comm, nodes.sample(f, "size")) for f in tables)
            self._sizes = sizes, jumps > 0.5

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
        mesh, kernel = self.levels.elements.mesh, kernel.bind(self.equation.parameters)
        own = np.array_split(x, mesh.comm.size)[mesh.comm.rank]
        fields = kernel.fields(Points(mesh, own, strict=False))
        return kernel.run(
            x, gathered(mesh.comm, fields) if fields.shape[1] else x[:, :0], *values
        )

    def interpolated(self, table: np.ndarray, at: Landed) -> np.ndarray:
        """Return the rows of a table by node, at some points."""
        return np.einsum("pk,pk...->p...", at.weights, table[at.ends])

    def size(self, at: Landed) -> np.ndarray:
        """Return the size of the best impulse at some points."""
        assert self._sizes
        tables = (table[at.ends] for table in self._sizes)
        return between_jumps(at.weights, at.weights.argmax(axis=1), *tables)

    def _states(self, at: Landed) -> np.ndarray:
        """Return the policy's states at some points."""
        states, p = self.interpolated(self.states, at), slices(self.node_set.d)[0]
        if len(rows := np.flatnonzero(self._on_a_ridge(at))):
            ends = at.ends[rows]
            states[rows, p] = one_sided(
                at.weights[rows],
                self.node_set.wrapped(at.stops[rows, None] - self.node_set.x[ends]),
                self.states[ends, 0],
                self.states[ends, p],
            )
        return states

    def _at_a_switch(self, at: Landed) -> np.ndarray:
        """Return the `_states` with the slope of u in each point's own simplex.

        Beside a valley of u, g would lead across it and back, and never along it.
        """
        node_set, states, u = self.node_set, self._states(at), self.states[at.ends, 0]
        edges = node_set.wrapped(
            node_set.x[at.ends[:, 1:]] - node_set.x[at.ends[:, :1]]
        )
        rows = (determinant(edges) != 0) & ~self._on_a_ridge(at)
        first_differences = (
            inverse(edges[rows]) @ (u[rows, 1:] - u[rows, :1])[..., None]
        )
        states[rows, slices(node_set.d)[0]] = first_differences[..., 0]
        return states

    def _on_a_ridge(self, at: Landed) -> np.ndarray:
        if self._ridge is None:
            return np.zeros(len(at.ends), bool)
        return self.interpolated(self._ridge, at) > 0

    def inputs(self, at: Landed) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the state's symbol, and of the control's."""
        equation = self.equation
        reads = equation.feedback or equation.is_recursive or self._f_reads_u
        state = self._states(at) if reads else shared(self.states[0])
        if not equation.controls:
            return state, shared(0)
        around = self._controls[at.ends.T]
        own = around[at.weights.argmax(axis=1), range(len(at.ends))]
        # Equal controls keep their exact value, and so stay in a finite set.
        alpha = own + np.einsum("pk,kpi->pi", at.weights, around - own)
        jumps = (np.ptp(around, axis=0) > self._smooth).any(axis=1)
        if (jumps := jumps | self._on_a_ridge(at)).any():
            some, found = Landed(*(part[jumps] for part in at)), own[jumps]
            kernel, zero = self._policy.hamiltonian.policy, shared(0)
            self._run(kernel, some.stops, self._at_a_switch(some), zero, zero, found)
            alpha[jumps] = found
        return state, alpha

    @cached_property
    def sticky(self) -> np.ndarray:
        """Whether the control switches the noise off at each node of a side.

        Then only the drift can take the state back in.
        """
        stencils, d = self.chain.level.stencils, self.node_set.d
        if not self.chain.hamiltonian.kernels.turns:
            return np.zeros(len(self.states), bool)
        A, b, *_ = self.coefficients(self.node_set.x, (self.states, self._controls))
        duals = stencils.duals
        noise = np.einsum("pki,pij,pkj->pk", duals, A.reshape(-1, d, d), duals)
        inward = -np.einsum("pki,pi->pk", duals, b)
        return ((stencils.kinds > 0) & (noise < inward)).any(axis=1)

    @cached_property
    def _f_reads_u(self) -> bool:
        return self.equation.jet.state in extract_type(
            coefficients_of(self.equation)[3], Constant
        )

    def coefficients(
        self, x: np.ndarray, inputs: tuple[np.ndarray, ...]
    ) -> list[np.ndarray]:
        """Return A, b, c, f, the links' weights and the user's control."""
        equation, d = self.equation, self.node_set.d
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
        boundary_nodes, x, found = self.levels.boundary_nodes, self.node_set.x, []
        if len(
            rows := np.flatnonzero(
                np.isin(boundary_nodes.side, boundary_nodes.absorbing)
            )
        ):
            distance, nearest = tree(x[boundary_nodes.node[rows]]).query(x)
            way, n = (
                x[boundary_nodes.node[rows[nearest]]] - x,
                boundary_nodes.normal[rows[nearest]],
            )
            flat = (depth := np.einsum("pi,pi->p", way, n)) >= _FLAT * distance
            way = np.where(flat[:, None], n, way / np.where(flat, 1, distance)[:, None])
            found.append(
                (
                    np.where(flat, depth, distance),
                    way,
                    boundary_nodes.side[rows[nearest]],
                )
            )
        for k, target in enumerate(self.equation.targets):
            if target.level_set is not None:
                both = [target.level_set, gradient(target.level_set, self.node_set.d)]
                values = self.read(self._kernels.setdefault((self.levels, k), both), x)
                φ, slope = (
                    values[:, :1],
                    np.nan_to_num(values[:, 1:], posinf=0, neginf=0),
                )
                least = abs(φ) / self.node_set.units.sum() + np.finfo(float).tiny
                size = np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), least)
                found.append(((φ / size)[:, 0], -slope / size, np.full(len(x), -1 - k)))
        if not found:
            return None
        best = np.argmin([distance for distance, *_ in found], axis=0), range(len(x))
        return tuple(np.array(parts)[best] for parts in zip(*found, strict=True))

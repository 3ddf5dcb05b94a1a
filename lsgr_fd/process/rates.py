"""One regime's transition rates under a policy, and their derivatives."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from ufl.classes import Zero

from ..adjoint.chain_rows import through_differences
from ..adjoint.terms import Term, Terms, identity, pullback
from ..geometry.neighbours import ROUND_OFF
from ..geometry.points import Points
from ..kernels.equation import Evaluator
from ..kernels.pointwise import shared
from ..problems.jet import slices
from ..schemes.coupling.links import net_of
from ..schemes.monotone.generator import Generator
from ..schemes.variations import nodes_that_lack_directions
from ..stencils.directions import Directions
from ..support.parallel import anywhere, largest, require_finite
from .exits import Exits
from .fluxes import Edges
from .process import Regime
from .scattered import ScatteredNoise
from .switches import KINK, NO_SWITCH, SMOOTH, Switches, coefficients_kernel

# How far inside the boundary the coefficients are read, in spacings.
_INSIDE = 1e-8
# The penalty rate at which an action is taken, over the fastest other rate. The nodes
# where it is taken keep 1 part in this of the mass.
_PENALTY = 1e6
# A rate below this part of a node's whole drift is the error of a multiplier's search.
_AT_REST = 1e-3
# A correlation this small needs the same stencil as any that is nearer to zero.
_CORRELATION = 1e-3


class Rates:
    """One regime's transition rates under a policy. Every method is collective.

    They are a function of the data and of `Policy.states`, at a node and beside it.
    The second differences of `earlier` ones are used again if they serve.

    Attributes
    ----------
    first, κ
        The rates of the first differences, and the κ of each; see `Edges`.
    others
        The rates of the second differences, the discount, and the links' rates.
    free, stops_anywhere
        Whether the state goes on from each of this rank's nodes, and whether it stops
        on an obstacle at any.
    by_first, by_κ, by_others
        A functional's derivatives, which are added up until its `terms` are taken.
    """

    edges: Edges
    _nodes: Points
    _directions: Directions
    _evaluate: Evaluator
    _scattered: ScatteredNoise | None = None

    def __init__(
        self,
        regime: Regime,
        exits: Exits,
        volumes: np.ndarray,
        earlier: "Rates | None" = None,
        to_differentiate: bool = False,
    ) -> None:
        self._policy, self._at, self.chain = regime.policy, regime.at, regime.at.chain
        stencils, comm = self.chain.level.stencils, self.chain.level.comm
        self._d = d = stencils.node_set.d
        if earlier and earlier.edges.stencils is stencils:
            self.edges, self._nodes = earlier.edges, earlier._nodes
            self._directions = earlier._directions
        else:
            self.edges, self._directions = Edges(stencils), Directions(stencils)
            inward = np.einsum("pk,pki->pi", stencils.kinds > 0, stencils.axes)
            x, elements = stencils.node_set.x - _INSIDE * inward, regime.levels.elements
            self._nodes = Points(elements.mesh, x, elements.V, strict=False)
        self.interventions, prescribed = regime.interventions, self.chain.prescribed[0]
        acts = np.zeros(len(prescribed), bool)
        if self.interventions:
            acts = self.interventions.which >= 0
        prescribed, stops = prescribed & ~acts, regime.contact != 0
        self.free = ~(prescribed | stops)
        self.stops_anywhere = anywhere(comm, stops & ~prescribed)
        self._switches = self._coefficients(apart=acts | ~self.free)
        A, self._drift, c, weights = np.split(
            self._switches.mixed, np.cumsum([d * d, 2 * d, 1]), axis=1
        )
        noise = self._evaluate.equation.coefficients[0]
        if anywhere(comm, A) or (to_differentiate and not isinstance(noise, Zero)):
            matrices = [A, *_correlated(A, d)] if to_differentiate else [A]
            self._directions = self._directions.serving(matrices, slice(None))
        if earlier and earlier._directions is self._directions:
            self._scattered = earlier._scattered
        elif self._directions.count and not self.edges.on_a_grid:
            self._scattered = ScatteredNoise(self._directions, volumes)
        second = self._gross = self._directions.noise(A)
        if self._scattered:
            second = self._scattered(self._gross, self._drift)
        # The noise along a grid's axes joins the drift, in the first differences.
        self._moved = (self.edges.is_axis & self.edges.has_noise)[:, : second.shape[1]]
        self._noise, moved = np.zeros((len(A), d)), self._moved.shape[1]
        self._noise[:, :moved] = self._moved * second[:, :moved]
        self.first, self.κ = self.edges.fitted(self._drift, self._noise)
        discount = net_of(c[:, 0], weights.sum(axis=1))
        self.others = np.column_stack([second, discount, weights])
        self.others[:, :moved] *= ~self._moved
        self._find_exits(regime, exits)
        self.by_first = self.by_κ = self.by_others = np.zeros(1)

    def _coefficients(self, apart: np.ndarray) -> Switches:
        """Return them at the best control; no switch lies beside the nodes `apart`."""
        policy, nodes, links = self._policy, self._nodes, self.chain.links
        kernels, d = policy.hamiltonian, self._d
        kernel = kernels.compiled(
            coefficients_kernel, partial(coefficients_kernel, kernels)
        )
        self._evaluate = policy.search(kernel, policy.sites(nodes))
        self._states = policy.states(nodes)
        found = self._evaluate(self._states)
        width = d * d + d + 1 + len(kernels.equation.coupling.links)
        remedy = "Give a process whose coefficients are finite."
        require_finite(nodes.mesh.comm, "problem", found[:, :width], nodes.x, remedy)
        if links:
            weights = found[:, d * d + d + 1 : width]
            found[:, d * d :][:, :d] += np.einsum("pk,pki->pi", weights, links.drift)
        kinds = np.full(len(found), SMOOTH)
        for field, kind in ((policy.kink, KINK), (policy.site, NO_SWITCH)):
            if field is not None:
                values = abs(nodes.sample(field, "`solution`")).max(axis=1)
                kinds[values > ROUND_OFF * largest(nodes.mesh.comm, values)] = kind
        kinds[apart] = NO_SWITCH
        return Switches(
            self.edges, kernels, self._evaluate, self._states, found, width, kinds
        )

    def lacks_directions(self) -> bool:
        """Return whether a dominant noise is too near to singular anywhere."""
        A = self._switches.mixed[:, : self._d**2]
        return (
            nodes_that_lack_directions(self._directions, A, self._drift, self.free) > 0
        )

    def _find_exits(self, regime: Regime, exits: Exits) -> None:
        """Find each exit's share of a node, of its penalty rate, and of each rate."""
        count, size = len(self.free), len(exits.names)
        self.at_nodes = exits.at_nodes(regime) * ~self.free[:, None]
        self._by_rates: np.ndarray | None = None
        self._of_impulses = exits.of_impulses(regime) if self.interventions else 0.0
        if self.chain.links or anywhere(self.chain.level.comm, self.chain.exits[1]):
            k = exits.of_terms(regime)
            found = [
                (differences.exits @ k).reshape(*rates.shape, size)
                for rates, differences in self._generator(self.first).parts
            ]
            found.append(np.zeros((count, 1, size)))
            found += [exits.of_jumps(regime)] if self.chain.links else []
            self._by_rates = np.concatenate(found, axis=1)

    @cached_property
    def _penalty(self) -> np.ndarray:
        """The rate of each node's action."""
        assert self.interventions
        rates = abs(np.hstack([self.first, self.others])).sum(axis=1)
        fastest = largest(self.chain.level.comm, rates) or 1
        return _PENALTY * fastest * (self.interventions.which >= 0)

    def _generator(self, first: np.ndarray) -> Generator:
        """Return the chain's generator with these rates, and with the pushes'."""
        if self.interventions:
            first = first + self._penalty[:, None] * self.interventions.drift
        noise = self.others[:, : self._directions.count]
        return Generator(self.chain, self._directions, first, noise)

    def nonlocal_rates(
        self, whole: bool, scales: np.ndarray, columns: int
    ) -> list[csr_array]:
        """Return those of the links and of the actions, with their rows scaled."""
        found, weights = [], self.others[:, self._directions.count + 1 :]
        if self.chain.links:
            found.append(self.chain.links.weighted(scales[:, None] * weights, whole))
        if self.interventions:
            found.append(self.interventions.matrix(scales * self._penalty, columns))
        return found

    def local(
        self, factors: np.ndarray | float, dies: bool
    ) -> tuple[Generator, np.ndarray, np.ndarray]:
        """Return the moves to nearby nodes, the whole rate of leaving, and each exit's.

        `factors` multiply the first differences' rates. If the state `dies`, it does so
        at the discount's rate.
        """
        generator = self._generator(self.first * factors)
        rest = self.others[:, self._directions.count :]
        leaving = generator.leaving + generator.exiting + dies * rest[:, 0]
        leaving += rest[:, 1:].sum(axis=1)
        exits = np.zeros(self.at_nodes.shape)
        if self._by_rates is not None:
            rates = np.hstack([generator.drift, self.others])
            exits += np.einsum("pr,prk->pk", rates, self._by_rates)
        if self.interventions:
            leaving += self._penalty * self.interventions.is_nonlocal
            exits += self._penalty[:, None] * self._of_impulses
        return generator, leaving, exits

    def differences(
        self, all_regimes: np.ndarray, at_exits: np.ndarray, dies: bool
    ) -> list[np.ndarray]:
        """Return the derivatives of Q y by `first` and `others`, for factors of 1."""
        chain, y = self.chain, np.ascontiguousarray(all_regimes[:, self._at.regime])
        _, k, node = chain.exits
        found = [
            differences(y, -k * y[node]).reshape(rates.shape)
            for rates, differences in self._generator(self.first).parts
        ]
        found.append(-dies * y[:, None])
        if chain.links:
            found.append(chain.links(all_regimes) - chain.links.offsets.T - y[:, None])
        table = np.hstack(found)
        if self._by_rates is not None:
            table += self._by_rates @ at_exits
        return np.split(table, [2 * self._d], axis=1)

    def terms(self) -> Terms:
        """Yield the terms of the functional."""
        evaluate, d, count = self._evaluate, self._d, self._directions.count
        loads = np.stack(np.broadcast_arrays(self.by_first, self.by_κ, self.first)[:2])
        by_drift, by_noise = self.edges.by_coefficients(self._drift, self._noise, loads)
        by_second, by_c, by_weights = np.split(
            self.by_others + 0 * self.others, [count, count + 1], 1
        )
        moved = self._moved.shape[1]
        by_second[:, :moved] = np.where(
            self._moved, by_noise[:, :moved], by_second[:, :moved]
        )
        if self._scattered:
            by_second, more = self._scattered.transposed(
                self._gross, self._drift, by_second
            )
            by_drift = by_drift + more
        by_A = self._directions.transposed(self._switches.mixed[:, : d * d], by_second)
        by_found, by_states, terms = self._switches.transposed(
            np.hstack([by_A, by_drift, by_c, by_weights - by_c])
        )
        if self.chain.links:
            by_b, drift = by_found[:, d * d :][:, :d], self.chain.links.drift
            by_weights = by_found[:, d * d + d + 1 :][:, : drift.shape[1]]
            by_weights += np.einsum("pi,pki->pk", by_b, drift)
        equation, inputs = evaluate.equation, [self._states, evaluate.h, shared(0)]
        inputs += [evaluate.controls] * bool(equation.controls)
        yield from (
            term := Term(evaluate.kernel, evaluate.points, by_found, inputs),
            *terms,
        )
        if equation.control is not None or equation.is_recursive:
            yield from self._through_states(
                by_states + pullback(term, [equation.jet.state])[0]
            )
        self.by_first = self.by_κ = self.by_others = np.zeros(1)

    def _through_states(self, loads: np.ndarray) -> Terms:
        """Yield the terms in u and g, given the derivatives by `Policy.states`."""
        policy, nodes, level = self._policy, self._nodes, self.chain.level
        parameters, p = self._evaluate.equation.parameters, slices(self._d)[0]
        if policy.kink is not None:
            # There p is the difference of u along the drift, on each axis that has one.
            kink = policy.at(nodes, "kink") > 0.5
            drift = self._switches.own[:, self._d**2 :][:, : 2 * self._d]
            moves = drift > _AT_REST * drift.sum(axis=1, keepdims=True)
            on_axes = np.einsum("pi,pki->pk", loads[:, p] * kink, level.stencils.duals)
            signed = (on_axes[..., None] * [1, -1]).reshape(moves.shape) * moves
            u = parameters[policy.u]
            values = np.broadcast_to(u[:, None], self._at.all_regimes.shape).copy()
            at = replace(self._at, all_regimes=values, deferred=u)
            on_u = through_differences(at, signed, None, whole=True)
            yield identity(policy.u, nodes, on_u[:, None], parameters)
            loads[:, p] *= ~kink
        for f, on_nodes in policy.transposed(nodes, loads):
            yield identity(f, nodes, on_nodes, parameters)


def _correlated(A: np.ndarray, d: int) -> Iterator[np.ndarray]:
    """Yield rows of A with a little correlation of each sign.

    A derivative by a correlation needs their directions, even where it is zero.
    """
    upper, deviations = np.triu_indices(d, 1), np.sqrt(abs(A[:, :: d + 1]))
    for signs in product((-_CORRELATION, _CORRELATION), repeat=len(upper[0])):
        change = np.zeros((d, d))
        change[upper] = signs
        change = deviations[:, :, None] * (change + change.T) * deviations[:, None]
        yield A + change.reshape(A.shape)

"""The numerical Hamiltonian at each site: a loop over the node's kernel.

sup over α of [ Σ rates(α) × differences − c u − f ],    with every rate ≥ 0.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ....kernels.equation import Evaluator
from ....kernels.pointwise import shared
from ....kernels.search import Search
from ....stencils.directions import Directions
from ....support.parallel import anywhere
from ...coupling.links import Links, net_of
from ..differences import NodalDifferences
from ..levels import GridLevel
from ..sites import Sites
from .kernels import ChainKernels
from .node import Node

# The directions that A needs on a continuous set are read from so many controls.
_SAMPLED_CONTROLS = 64


class HamiltonianValue(NamedTuple):
    """The numerical Hamiltonian at each site, and its derivatives.

    Attributes
    ----------
    value, merit
        The Hamiltonian; and that times the sense, less the penalties, which ranks the
        sites of a node.
    rates, c, A
        Its derivatives by the first and then the second differences; that by −u; and
        the diffusion matrix.
    speeds
        The Lax–Friedrichs speeds along each vector of the frame, if there are any.
    links
        The weights of the links, which are also a part of c.
    """

    value: np.ndarray
    merit: np.ndarray
    rates: np.ndarray
    c: np.ndarray
    A: np.ndarray
    speeds: np.ndarray
    links: np.ndarray

    @property
    def drift(self) -> np.ndarray:
        """The rates of the 2d first differences."""
        return self.rates[:, : 2 * math.isqrt(self.A.shape[1])]

    @property
    def noise(self) -> np.ndarray:
        """The rates of the second differences."""
        return self.rates[:, self.drift.shape[1] :]

    @property
    def discount(self) -> np.ndarray:
        """The part of c that is not the links' weights."""
        return net_of(self.c, self.links.sum(axis=1))


class Hamiltonian:
    """A numerical Hamiltonian at one level's sites, for fixed parameters; collective.

    This class serves A, b, c and f, with or without a searched control. An `earlier`
    one, for other parameters, hands on its directions and its last controls.

    Attributes
    ----------
    evaluate
        The node's kernel at the sites.
    node
        Selects each site's node among this rank's; a slice if each has one site.
    directions
        The vectors of the second differences in the last `HamiltonianValue`.
    """

    def __init__(
        self,
        kernels: ChainKernels,
        evaluators: dict[str, Evaluator],
        level: GridLevel,
        sites: Sites,
        earlier: "Hamiltonian | None",
        links: Links | None,
    ) -> None:
        self.kernels, self.level, self.sites, self.links = kernels, level, sites, links
        self.sense, self.d = kernels.equation.sense, kernels.equation.jet.d
        every: Any = slice(None)  # It shares the arrays.
        self._evaluators = {
            name: e.at(sites.rows if len(sites.rows) < len(e.x) else every).cold()
            for name, e in evaluators.items()
        }
        self.evaluate = self._evaluators["node"]
        self.directions = Directions(level.stencils)
        self._served = np.zeros(0)
        count = level.numbering.count
        self.node: Any = slice(None) if len(sites.node) == count else sites.node
        same = earlier and np.array_equal(earlier.sites.node, sites.node)
        if earlier and not anywhere(level.comm, not same):
            self.directions, self._served = earlier.directions, earlier._served
            self.evaluate.controls = earlier.evaluate.controls
        self._set_up()

    def _set_up(self) -> None:
        """Choose the first directions."""
        if self.kernels.noise_is_controlled:
            self._serve_every_control()
        elif self.kernels.has_diffusion and not self.directions.count:
            self.directions = self.directions.serving([], self.node)

    def _is_new(self, data: np.ndarray) -> bool:
        """Return whether the directions were chosen for other data, and note these."""
        if not (same := np.array_equal(data, self._served, equal_nan=True)):
            self._served = data.copy()
        return anywhere(self.level.comm, not same)

    def _serve_every_control(self) -> None:
        """Choose directions that suffice for an A that depends on the control."""
        noise = self._evaluators["noise"]
        controls = noise.equation.control_set()
        grid = controls.grid()
        data = noise.kernel.constants(), grid.ravel(), noise.fields.ravel()
        if not self._is_new(np.concatenate(data)):
            return
        if controls.sides:
            rows = np.linspace(0, len(grid) - 1, _SAMPLED_CONTROLS).astype(int)
            grid = grid[np.unique(rows)]

        def matrices() -> Iterator[np.ndarray]:
            return (noise.kernel.run(noise.x, noise.fields, shared(a)) for a in grid)

        directions = Directions(self.level.stencils)
        width = directions.varying_width(matrices(), self.node) if controls.sides else 0
        if width := max(self.level.comm.allgather(width)):
            self.directions = directions.up_to(width)
        else:
            self.directions = directions.serving(matrices(), self.node)

    def _states(self, differences: NodalDifferences) -> np.ndarray:
        """Return the rows (u, 0, D²u); A, b, c and f read no D²u."""
        states = np.zeros((len(differences.u), 1 + self.d + self.d**2))
        states[:, 0] = differences.u
        if self.kernels.has_diffusion and not self.kernels.equation.operator:
            states[:, 1 + self.d :] = differences.hessian(self.directions)
        return states[self.node]

    def _nodes(self, differences: NodalDifferences) -> Node:
        """Return what the scheme reads at each site."""
        node, linked, drifts = self.node, None, None
        if self.links and differences.linked is not None:
            linked, drifts = differences.linked[node], self.links.drift[node]
        return Node(
            self.level.stencils.duals[node],
            differences.first_differences[node],
            differences.penalties(self.sites.node, self.sites.forbidden),
            self._states(differences),
            linked,
            drifts,
        )

    def _inputs(self, differences: NodalDifferences) -> list[np.ndarray]:
        """Return the kernel's inputs, after those for the diffusion."""
        controls = [self.evaluate.controls] * bool(self.kernels.equation.controls)
        return [*self._nodes(differences).given, *controls]

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value at the best control."""
        return self._found(differences, self._inputs(differences))

    def arguments(
        self, differences: NodalDifferences, inputs: list[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Return room for the kernel's output; then x, the fields and its inputs."""
        at, directions, for_noise = self.evaluate, self.directions, [shared(0)] * 2
        if count := directions.count * self.kernels.takes_selling:
            second = differences.second_differences(directions)
            for_noise = [directions.table[self.node], second[self.node]]
        rows = np.empty((len(at.x), at.kernel.width + count))
        return [
            rows,
            at.x,
            at.fields,
            *for_noise,
            *(inputs or self._inputs(differences)),
        ]

    def _found(
        self, differences: NodalDifferences, inputs: list[np.ndarray]
    ) -> HamiltonianValue:
        """Run the kernel; and again, if its A needs other directions."""
        kernels, directions = self.kernels, self.directions
        rows, *arrays = self.arguments(differences, inputs)
        self.evaluate.kernel.run(*arrays, out=rows)
        speeds, links, A, rates = (rows[:, part] for part in kernels.columns)
        if not kernels.has_diffusion:
            A = np.broadcast_to(0.0, (len(rows), self.d**2))
        if (
            kernels.takes_selling
            and not kernels.noise_is_controlled
            and self._is_new(A)
        ):
            self.directions = directions.serving([A], self.node)
            if self.directions is not directions:
                return self._found(differences, inputs)
        value, merit, c = rows.T[:3]
        return HamiltonianValue(value, merit, rates, c, A, speeds, links)

    def holding(self) -> Self:
        """Return a game's, in which the first player keeps the controls last found."""
        other = copy.copy(self)
        other.evaluate = held = copy.copy(self.evaluate)
        assert isinstance(held.kernel, Search)
        held.kernel, held.controls = held.kernel.holding(), held.controls.copy()
        return other

    def mixture(self, differences: NodalDifferences) -> Iterator[tuple[Node, Any]]:
        """Yield the nodes of the schemes that the value mixes, with their shares."""
        node = self._nodes(differences)
        if self.kernels.has_diffusion:
            # How the best control moves with the data depends on D²u.
            node.state[:, 1 + self.d :] = differences.hessian(self.directions)[
                self.node
            ]
        yield node, 1.0

    def by_F(self, differences: NodalDifferences) -> np.ndarray | float:
        """Return the value's derivative by that of the node's kernel."""
        return 1.0

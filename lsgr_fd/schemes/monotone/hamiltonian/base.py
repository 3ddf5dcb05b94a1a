"""The numerical Hamiltonian at each site, and the upwind one of a searched control.

sup over α of [ Σ rates(α) × differences − c u − f ],    with every rate ≥ 0.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import ufl
from firedrake import Constant
from ufl.algorithms.analysis import extract_type

from ....kernels.equation import Evaluator
from ....kernels.pointwise import Pointwise, shared
from ....problems.data.parameters import Parameters
from ....problems.equation import Equation
from ....stencils.rates import Directions, Upwind
from ....stencils.speeds import Speeds
from ....support.parallel import anywhere
from ...coupling.links import Links, net_of
from ..differences import NodalDifferences
from ..levels import GridLevel
from ..sites import Sites
from .form import entries_read, form_of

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
    links: np.ndarray = np.zeros((0, 0))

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


class ChainKernels:
    """An equation's kernels for the chain, which serve every mesh and level.

    Attributes
    ----------
    has_diffusion, turns
        Whether the kernels read D²u, and whether A depends on a searched control.
    form
        That of an equation without A, b, c and f, if it has a monotone scheme.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, jet = equation, equation.jet
        self._operator = operator = equation.operator or equation.feedback
        self.turns = bool(operator and jet.alpha in extract_type(operator.A, Constant))
        self.form = None if operator else form_of(equation)
        if operator:
            self.has_diffusion = not isinstance(operator.A, ufl.classes.Zero)
        else:
            self.has_diffusion = bool(
                self.form and entries_read(self.form.F, jet).any()
            )

    @property
    def reads(self) -> str | None:
        """What stands for H, as in `Form`; None if there is no monotone scheme."""
        return "entries" if self._operator else self.form and self.form.reads

    @property
    def is_of_first_order(self) -> bool:
        """Whether the equation reads no second derivative."""
        return self.reads == "entries" and not self.has_diffusion

    @property
    def cannot_circle(self) -> bool:
        """Whether no control can keep the state among a few nodes for long."""
        return self.equation.affine_residual or not self.equation.steady

    @cached_property
    def main(self) -> Pointwise:
        """The kernel of (A, b, c, f), or of F and its derivatives, without ∂u/∂t."""
        equation, jet, operator = self.equation, self.equation.jet, self._operator
        if operator and equation.controls:
            return Upwind(equation, operator, self.turns)
        if operator:
            return Pointwise(operator, [jet.state])
        assert self.form
        F = self.form.F
        return Pointwise([F, ufl.diff(F, jet.variable)], [jet.state, jet.h, jet.floor])

    @cached_property
    def speeds(self) -> Speeds:
        """The kernel of a general F's Lax–Friedrichs speeds."""
        assert self.form
        return Speeds(self.form.F, self.equation.jet)

    @cached_property
    def noise(self) -> Pointwise:
        """The kernel of A for a given control."""
        assert self._operator
        return Pointwise([self._operator.A], [self.equation.jet.alpha])

    def read(
        self, points: Any, weights: Pointwise | None, parameters: Parameters
    ) -> dict[str, Evaluator]:
        """Return the kernels that are needed, bound to the data; collective."""
        h = np.zeros(len(points.x))
        kernels = {"main": self.main} | ({"noise": self.noise} if self.turns else {})
        kernels |= {} if self._operator else {"speeds": self.speeds}
        kernels |= {"weights": weights} if weights else {}
        return {
            name: Evaluator(self.equation.bind(parameters), kernel, points, h)
            for name, kernel in kernels.items()
        }


class Hamiltonian(ABC):
    """A numerical Hamiltonian at one level's sites, for fixed parameters.

    An `earlier` one, for other parameters, hands on its directions and its last
    controls.

    Attributes
    ----------
    node
        Selects each site's node among this rank's; a slice if each has one site.
    directions
        The vectors of the second differences in the last `HamiltonianValue`.
    links
        The chain's; the earlier Hamiltonian's, unless others are given.
    """

    def __init__(
        self,
        kernels: ChainKernels,
        evaluators: dict[str, Evaluator],
        level: GridLevel,
        sites: Sites,
        earlier: "Hamiltonian | None",
        links: Links | None = None,
    ) -> None:
        self.kernels, self.level, self.sites = kernels, level, sites
        self.sense, self.d = kernels.equation.sense, kernels.equation.jet.d
        every: Any = slice(None)  # It shares the arrays.
        self._kernels = {
            name: e.at(sites.rows if len(sites.rows) < len(e.x) else every).cold()
            for name, e in evaluators.items()
        }
        self.evaluate = self._kernels["main"]
        self.directions: Directions = Directions(level.stencils)
        self._width = self.directions.width
        self._served = np.zeros(0)
        count = level.numbering.count
        self.node: Any = slice(None) if len(sites.node) == count else sites.node
        self.links: Links | None = links or (earlier.links if earlier else None)
        same = earlier and np.array_equal(earlier.sites.node, sites.node)
        if earlier and not anywhere(level.comm, not same):
            self.directions, self._served = earlier.directions, earlier._served
            self.evaluate.controls = earlier.evaluate.controls
        self._set_up()

    def _set_up(self) -> None:
        if self.kernels.has_diffusion and not self.directions.count:
            self.directions = self.directions.serving([], self.node)

    def widen(self, factor: int) -> None:
        """Let the vectors be so many times as wide as usual, before the first call."""
        self._width, self._served = factor * self._width, np.zeros(0)
        self.directions = Directions(self.level.stencils, width=self._width)
        self._set_up()

    @abstractmethod
    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value at the best control, without the linked values."""

    def holding(self) -> Self:
        """Return a game's, in which the first player keeps the controls last found."""
        other = copy.copy(self)
        other.evaluate = held = copy.copy(self.evaluate)
        assert isinstance(held.kernel, Upwind)
        held.kernel, held.controls = held.kernel.holding(), held.controls.copy()
        return other

    def by_F(self, differences: NodalDifferences) -> np.ndarray | float:
        """Return the value's derivative by that of the equation's kernel."""
        return 1.0

    def _weights(self) -> np.ndarray:
        """Return the links' weights, for the controls that were last found."""
        at, controls = self._kernels["weights"], self.evaluate.controls
        return at.kernel.run(at.x, at.fields, controls if controls.size else shared(0))

    def _drift_of_jumps(self) -> np.ndarray:
        """Return what the short jumps add to b; see `Links.drift`."""
        if self.links is None:
            return np.zeros((len(self.sites.node), self.d))
        return np.einsum("pk,pki->pi", self._weights(), self.links.drift[self.node])

    def linked(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value, with the linked values."""
        local = self(differences)
        if differences.linked is None:
            return local._replace(links=np.zeros((len(local.c), 0)))
        weights = self._weights()
        term = dot(weights, differences.linked[self.node])
        return local._replace(
            value=local.value + term,
            merit=local.merit + self.sense * term,
            links=weights,
        )

    def _serve(self, A: np.ndarray) -> None:
        """Make the `directions` suffice for Selling's decomposition of A."""
        if self.kernels.has_diffusion and anywhere(
            self.level.comm, not np.array_equal(A, self._served)
        ):
            self.directions, self._served = self.directions.serving([A], self.node), A

    def _upwind(
        self,
        differences: NodalDifferences,
        coefficients: np.ndarray,
        penalties: np.ndarray,
    ) -> HamiltonianValue:
        """Return the upwind value for the rows (A, b, c, f)."""
        d, node = self.d, self.node
        A, b, (c, f) = *np.split(coefficients[:, :-2], [d * d], 1), coefficients.T[-2:]
        if not self.kernels.turns:
            self._serve(A)
        rates = self.directions.rates(A, b + self._drift_of_jumps(), node)
        second = differences.second_differences(self.directions)
        both = np.hstack([differences.first_differences, second])[node]
        value = dot(rates, both) - c * differences.u[node] - f
        # The rates hide a NaN in A, which must show.
        value += 0 * (A @ np.ones(d * d))
        merit = self.sense * value - dot(rates[:, : 2 * d], penalties)
        # Views would keep all the coefficients.
        A = A if self.kernels.has_diffusion else np.broadcast_to(0.0, A.shape)
        return HamiltonianValue(value, merit, rates, c.copy(), A, np.zeros((len(c), 0)))

    def _states(self, differences: NodalDifferences) -> np.ndarray:
        """Return the rows (u, 0, D²u)."""
        states = np.zeros((len(differences.u), 1 + self.d + self.d**2))
        states[:, 0] = differences.u
        if self.kernels.has_diffusion:
            states[:, 1 + self.d :] = differences.hessian(self.directions)
        return states[self.node]


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the scalar product of each pair of rows."""
    return np.einsum("pi,pi->p", a, b)


class Searched(Hamiltonian):
    """The upwind Hamiltonian of a linear equation, or of a searched control set."""

    def _set_up(self) -> None:
        """Choose directions that serve every control, if A depends on it."""
        super()._set_up()
        if not self.kernels.turns:
            return
        noise = self._kernels["noise"]
        controls = noise.equation.control_set()
        grid = controls.grid()
        data = np.concatenate(
            [noise.kernel.constants(), grid.ravel(), noise.fields.ravel()]
        )
        changed = not np.array_equal(data, self._served, equal_nan=True)
        if not anywhere(self.level.comm, changed):
            return
        self._served = data
        if controls.sides:
            rows = np.linspace(0, len(grid) - 1, _SAMPLED_CONTROLS).astype(int)
            grid = grid[np.unique(rows)]

        def matrices() -> Iterator[np.ndarray]:
            return (noise.kernel.run(noise.x, noise.fields, shared(a)) for a in grid)

        directions = Directions(self.level.stencils, width=self._width)
        width = directions.varying_width(matrices(), self.node) if controls.sides else 0
        if width := max(self.level.comm.allgather(width)):
            self.directions = directions.up_to(width)
        else:
            self.directions = directions.serving(matrices(), self.node)

    @cached_property
    def _fixed(self) -> np.ndarray:
        """The rows (A, b, c, f) of an equation without a control."""
        at = self.evaluate
        return at.kernel.run(at.x, at.fields, shared(np.zeros(1 + self.d + self.d**2)))

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value at the best control."""
        penalties = differences.penalties(self.sites.node, self.sites.forbidden)
        return self._upwind(differences, self._best(differences, penalties), penalties)

    def _best(self, differences: NodalDifferences, penalties: np.ndarray) -> np.ndarray:
        """Return the rows (A, b, c, f) at the best control."""
        if not self.kernels.equation.controls:
            return self._fixed
        at, node, u = self.evaluate, self.node, differences.u[self.node]
        first = differences.first_differences[node] - self.sense * penalties
        row = [np.full(len(u), self.sense), u, first]
        if self.kernels.turns:
            row.append(differences.second_differences(self.directions)[node])
        inputs = [self.directions.table[node], np.column_stack(row)]
        if self.links and differences.linked is not None:
            inputs += differences.linked[node], self.links.drift[node]
        return at.kernel.run(at.x, at.fields, *inputs, at.controls)

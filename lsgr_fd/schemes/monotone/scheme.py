"""The monotone scheme: Kushner and Dupuis's Markov chain approximation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar, Self

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from ...diagnostics import warnings
from ...diagnostics.theory import Theory, worst_regime
from ...elements.elements import Elements
from ...elements.linearised import Linearised
from ...estimates.richardson import CHAIN_ORDER, Companion, Estimator
from ...geometry.cells import lagrange
from ...geometry.fields import function_of, with_halos
from ...kernels.equation import Evaluator
from ...problems.data.parameters import Parameters
from ...problems.equation import Equation
from ...results.failure import ConvergenceError, blame_options
from ...results.regimes import joined, parts_of
from ...results.solution import Solution
from ...solvers.choices import Choices
from ...solvers.newton import Outcome
from ...support.exceptions import Unsupported
from ...support.parallel import largest, total
from ..coupling.links import LinkKernels
from ..coupling.round_trips import check_round_trips
from ..failure import of_the_iteration, of_the_solver
from ..model import Model
from ..scheme import Guess, Result
from ..stage import Stage
from . import checks
from .companions import companions_of, smearing
from .error import between_nodes, gap_to_coarser_level
from .hamiltonian.kernels import ChainKernels
from .hierarchy import GridHierarchy
from .solutions import NodalRecord
from .system import ChainIterate

# No scheme can beat the polynomials' miss between the nodes. Within these factors of
# that, at its largest and in the mean, the weak form loses or fails, at twice the cost.
_NEARLY_BEST = np.array([1.6, 2.5])


class MonotoneScheme:
    """Howard's policy iteration on a controlled Markov chain; see `Scheme`."""

    name: ClassVar[str] = "monotone"

    def __init__(self, model: Model, elements: Elements, choices: Choices) -> None:
        self.model, self.equation = model, model.equation
        self.elements, self.choices = elements, choices
        self.hierarchy = GridHierarchy(model, elements, choices)

    @staticmethod
    def serves(model: Model) -> bool:
        """Return whether the chain is monotone for an equation."""
        return not checks.unserved(model)

    @classmethod
    def beats_the_weak_form(cls, model: Model, elements: Elements) -> bool:
        """Return whether it serves, and is known beforehand to do better."""
        equation, members = model.equation, model.members
        # The weak form stalls on a convex envelope wherever least squares does.
        if equation.is_envelope:
            return cls.serves(model)
        # Without noise, u gets a kink where it meets an obstacle.
        if equation.obstacles and not (equation.steady or equation.affine_residual):
            if all(m.compiled(ChainKernels).is_of_first_order for m in members):
                return cls.serves(model)
        # Jumps that are shorter than a cell read the weak form's kinks between the
        # cells, and a high rate penalises those.
        return any(
            m.compiled(LinkKernels).has_short_jumps(elements, m.parameters)
            for m in members
            if m.equation.coupling.links
        ) and cls.serves(model)

    @classmethod
    def of(cls, model: Model, elements: Elements, choices: Choices) -> Self:
        """Return the scheme, with the data's present values read and checked."""
        model.check(elements)
        if reason := checks.unserved(model):
            remedy = 'Use method="auto"'
            if targets := model.equation.targets:
                remedy = f"Only it serves `{targets[0].name}`, so mesh round the target"
            raise Unsupported(
                f'`method="monotone"` cannot serve this problem: {reason}. {remedy}.'
            )
        return cls(model, elements, choices)

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return no keyword: the chain serves them all."""
        return None

    def set_parameters(self, parameters: Parameters) -> None:
        """Check these values of the data, and take them for the next solves."""
        (model := self.model.bind(parameters)).check(self.elements)
        self.hierarchy.set_parameters(parameters)
        self.model, self.equation = model, model.equation

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver on the finest level."""
        newton, system = self.hierarchy.newton(), self.hierarchy.systems[0]
        if newton.snes is None:
            newton.set_up(system.start(system.zero()))
        return newton.snes

    def release(self) -> None:
        """Free the matrices now."""
        self.hierarchy.release()

    def solve(self, guess: Guess | None, draft: bool = False) -> "MonotoneResult":
        """Return the result for the data last read, or raise `ConvergenceError`."""
        hierarchy, system = self.hierarchy, self.hierarchy.systems[0]
        u, constant = system.zero(), 0.0
        if guess:
            u, constant = self.values_of(guess.z), guess.stage.constant
        elif any(member.is_recursive for member in self.equation.members):
            u = checks.defined_start(system)
        checks.check_anchor(hierarchy, u)
        outcomes = []
        if guess and not self.equation.steady:
            # The last step is a better guess than any coarser level.
            outcomes = [hierarchy.run(system.start(u, constant, hierarchy.corrected))]
        elif guess and checks.may_have_other_roots(hierarchy, u):
            # A coarser level may lack the root that the guess is near.
            outcomes = [hierarchy.solve_on(0, u, constant, near=False)]
        if not (outcomes and outcomes[0].converged):
            outcomes = hierarchy.solve_nested(u, constant)
        outcome, newton = outcomes[0], hierarchy.newton()
        undefined = next(filter(None, map(checks.undefined, outcome.at.parts)), None)
        if undefined or not outcome.converged:
            why = (
                undefined
                or of_the_solver(outcome, newton)
                or of_the_iteration(outcome, newton)
            )
            error = ConvergenceError(
                f"The solve failed after {len(outcome.history) - 1} steps. {why} See "
                "this error's `solution` and `history`.",
                self.result(outcome, None, None).solution,
                outcome.history,
            )
            raise blame_options(error) if newton.failed_on_options(outcome) else error
        for part in outcome.at.parts:
            checks.check_confinement(part)
        if any(action.regime is None for action in self.equation.coupling.actions):
            check_round_trips(outcome.at)
        coarser = None
        if len(outcomes) > 1 and outcomes[1].converged:
            at, below = outcome.at, outcomes[1].at
            gap = self._function(gap_to_coarser_level(at, below))
            coarser = Companion(gap, 2**CHAIN_ORDER, below.constant - at.constant)
        return self.result(outcome, guess, coarser)

    def finds_a_kink(self, z: np.ndarray) -> bool:
        """Return whether an iterate has a kink where the drift dominates."""
        return checks.has_a_bare_kink(self.hierarchy, self.values_of(z))

    def iterate_of(self, z: np.ndarray) -> ChainIterate:
        """Return the equations of the finest level at the u of a guess."""
        hierarchy = self.hierarchy
        return hierarchy.systems[0].start(self.values_of(z), 0, hierarchy.corrected)

    def kinks(self, at: ChainIterate) -> Function:
        """Return the size of an iterate's error between the nodes."""
        sizes = np.column_stack([*map(between_nodes, self.hierarchy.members, at.parts)])
        return self._function(sizes * [*map(smearing, at.parts)])

    def _function(self, values: np.ndarray) -> Function:
        """Return values by (node, regime) in the space of u."""
        shape = values.shape[1:] * bool(self.equation.regimes)
        V = lagrange(self.elements.cells.mesh, self.elements.degree, shape)
        return function_of(V, values)

    def values_of(self, z: np.ndarray) -> np.ndarray:
        """Return the u of a guess by (node, regime)."""
        return z[:, : len(self.hierarchy.members)]

    def result(
        self, outcome: Outcome, start: Guess | None, coarser: Companion | None
    ) -> "MonotoneResult":
        """Return the result of a run's last iterate."""
        at, elements, mean = outcome.at, self.elements, 0.0
        if self.equation.ergodic:
            mean = total(elements.comm, elements.mean_weights @ at.u.mean(axis=1))
        pairs = zip(self.hierarchy.members, at.parts, strict=True)
        records = [NodalRecord(*pair, mean) for pair in pairs]
        history, regimes = outcome.history, bool(self.equation.regimes)
        find: Callable[[], Solution] = cache(
            lambda: joined([record.solution() for record in records], history, regimes)
        )
        z = elements.joined([record.z for record in records])
        guess = Guess(z, Stage(constant=at.constant))
        return MonotoneResult(self, find, guess, start, outcome, coarser)


@dataclass(frozen=True, eq=False)
class MonotoneResult(Result):
    """The value of the chain; `coarser` is the level below, if there is one."""

    scheme: MonotoneScheme
    outcome: Outcome[ChainIterate]
    coarser: Companion | None

    def estimator(self) -> Estimator:
        """Return what estimates u* − u."""
        at, model = self.outcome.at, self.scheme.model
        return Estimator(
            (self.solution.u, self.solution.g),
            model.parameters,
            companions_of(at, model, self.coarser),
            self._between_nodes,
        )

    @cached_property
    def _between_nodes(self) -> Function:
        return self.scheme.kinks(self.outcome.at)

    def is_final(self) -> bool:
        """Return whether the error is mostly what any u in the space has at a kink."""
        if not any(
            "kink" in (part._decisions or ()) for part in parts_of(self.solution)
        ):
            return False
        least = self.norms(self._between_nodes)
        return bool((self.error_norms()[:2] < _NEARLY_BEST * least).all())

    def nodal_error(self) -> np.ndarray:
        """Return the estimate from the companions, without that between the nodes."""
        found = self.solution._estimate()
        assert found and found.signed_error is not None
        return self.scheme.elements.at_nodes([found.signed_error], "u")

    def _theory(self, j: int) -> Theory:
        """Return what the theory says of a regime's linearisation at the solution."""
        elements, member = self.scheme.elements, self.scheme.hierarchy.members[j]
        assert self.guess
        state = elements.state(
            with_halos(elements.V, elements.regimes(self.guess.z)[j]), 1
        )
        kernel, boundary = member.model.kernels.tangent, member.boundary
        tangent = Evaluator(member.equation, kernel, elements.points, elements.h)(state)
        return Theory(
            Linearised(member.equation, elements, state, tangent),
            boundary.partition,
            boundary.has_growth,
        )

    def accuracy_warnings(self) -> Iterator[str]:
        """Yield the warnings about the equation."""
        scheme, at, growing = self.scheme, self.outcome.at, []
        for j, (member, part) in enumerate(
            zip(scheme.hierarchy.members, at.parts, strict=True)
        ):
            if not member.equation.operator:
                yield from warnings.warnings_of_the_equation(self._theory(j))
            if missed := checks.missed_spot(part):
                yield missed
            if member.unattained:
                yield member.unattained
            if checks.growth(part) > 0 or member.boundary.has_growth:
                growing.append(j)
        if growing and scheme.equation.steady and not checks.has_maximum_principle(at):
            yield warnings.no_maximum_principle(self._theory(growing[0]))

    def cause(self, where: np.ndarray) -> str:
        """Say why the error may be large at this point."""
        regime = worst_regime(self.solution.u, self.solution.u_error, self.range())[0]
        known = warnings.cause(self._theory(regime), where, pollutes=False)
        return known or "the mesh does not resolve a kink, a layer or a jump of u there"

    @property
    def least_size(self) -> float:
        """A size of u that the equation or the start implies, even if u is zero."""
        at, comm = self.outcome.at, self.scheme.elements.comm
        start = abs(self.start.z[:, 0]) if self.start else 0.0
        # What the sources would make of u while the chain crosses the domain.
        steps = at.system.level.stencils.node_set.spacing**-1
        values = np.column_stack([part.rows.hamiltonian.value for part in at.parts])
        sources = abs(values) * (at.column("contact") != 0) + abs(at.constant)
        sources /= at.column("scale")
        return max(largest(comm, start), steps * -largest(comm, -sources))

    @property
    def round_off(self) -> float:
        """The η² that rounding alone would cause."""
        at = self.outcome.at
        stencils, comm = at.system.level.stencils, at.system.level.comm
        noise = np.finfo(float).eps * largest(comm, abs(at.u))
        slopes = noise * abs(stencils.duals).sum(axis=(1, 2))
        return total(comm, slopes**2 @ stencils.volumes)

"""One implicit step, by any scheme; and the values that steps start from."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import stop_annotating

from ...adjoint.block import Frozen
from ...elements.projection import Projection
from ...geometry.cells import Cells, lagrange
from ...geometry.fields import function_of, stacked, with_halos
from ...problems.base import Problem
from ...problems.coefficients import Coefficient
from ...problems.data.parameters import Parameters
from ...problems.elsewhere import NonlocalFormula, local_formula
from ...problems.equation import regimes_of
from ...problems.implicit import TimeDerivative, implicit_step
from ...results.deferred import deferred_solution
from ...results.regimes import by_regime, split_anew
from ...results.solution import Solution
from ...schemes.galerkin.iteration import check
from ...schemes.galerkin.scheme import GalerkinResult
from ...schemes.galerkin.weak.discretisation import WeakIterate
from ...schemes.monotone.scheme import MonotoneResult
from ...schemes.scheme import Guess, Result
from ...schemes.stage import Stage
from ...solvers.newton import Outcome
from ...solvers.rules import Reason, Rules
from ...solvers.stopping import Verdict
from ...support.deferred import deferred
from ...support.exceptions import Step
from ..arguments import check_problem
from ..run import Run
from ..settings import Settings
from ..taping import fitted
from . import linear_steps
from .formulas import Derivative
from .stepper import TimeLevel


class SolvedStep(NamedTuple):
    """The solution of one implicit step.

    Attributes
    ----------
    method, guess
        The scheme, and its iterate.
    u, rate
        u, and what the scheme took for ∂u/∂t, by (node, regime).
    result, solution
        Return the scheme's result, and a `deferred_solution`. The second keeps only
        nodal values alive.
    response
        Returns the change of u for a small change of the earlier values. It must be
        called before the next solve.
    """

    method: str
    guess: Guess
    u: np.ndarray
    rate: np.ndarray
    result: Callable[[], Result]
    solution: Callable[[], Solution]
    response: Callable[[Derivative], np.ndarray]


class ImplicitSolver:
    """Solves the implicit steps of one problem. Every method is collective.

    It keeps matrices and compiled code, but nothing that a step's result depends on.

    Attributes
    ----------
    V, scalars
        The space of u, and of one regime's.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        settings: Settings,
        horizon: float = np.inf,
    ) -> None:
        check_problem(problem)
        self._count = count = regimes_of(problem)
        self.scalars = V = lagrange(mesh, settings.degree)
        self.V = lagrange(mesh, settings.degree, (count,) * bool(count))
        self.cells = Cells(mesh)
        self._G = lagrange(mesh, settings.degree, (*self.V.value_shape, self.cells.d))
        self._symbols = [TimeDerivative.in_space(V) for _ in range(count or 1)]
        self.implicit = partial(
            implicit_step, derivatives=self._symbols, horizon=horizon
        )
        self.run = Run(problem, mesh, settings, self.implicit)
        self.zero = np.zeros((V.node_set.size, count or 1))
        # Any system of a linear equation's steps, and the data that were last tried.
        self._linear: linear_steps.LinearSystem | None = None
        self._linear_data: Parameters | None = None
        self._frozen = linear_steps.FrozenPolicy(self.same_data)

    def with_derivative(
        self, parameters: Parameters, derivative: Derivative
    ) -> Parameters:
        """Return the parameters with those of ∂u/∂t."""
        values: Sequence[Any] = derivative
        return parameters.with_values(
            (symbol, value[:, j] if isinstance(value, np.ndarray) else value)
            for j, symbols in enumerate(self._symbols)
            for symbol, value in zip(symbols, values, strict=True)
        )

    def _set_shift(self, parameters: Parameters, shift: float) -> None:
        """Give the run these parameters, and a history of zero."""
        derivative = Derivative(shift, self.zero, shift, self.zero, self.zero)
        self.run.set_parameters(self.with_derivative(parameters, derivative))

    def same_data(
        self, first: Parameters, second: Parameters, but: Constant | None = None
    ) -> bool:
        """Return whether the equation reads the same values in both, `but` for one."""
        data = *self.run.model.inputs, self.run.mesh.coordinates
        return all(first.shares(second, datum) for datum in data if datum is not but)

    def first_method(self, step: float, parameters: Parameters) -> str:
        """Check the data, and choose the scheme, for a first step of this length."""
        self._set_shift(parameters, 1 / step)
        return self.run.scheme.name

    def solve(
        self, method: str, guess: Guess, parameters: Parameters, derivative: Derivative
    ) -> SolvedStep:
        """Solve a step by this scheme, or by the chain if that no longer serves."""
        frozen, shift = self._frozen, derivative.shift
        system = self._linear_system(method, parameters)
        if method == "weak" and frozen.serves(parameters, shift):
            system = frozen.system
        z = system.solve(shift, derivative.history, guess.z) if system else None
        if system and z is not None and (system is self._linear or frozen.holds(z)):
            u = z[:, :1]
            later = partial(self._result, system.scheme, z, parameters, derivative)
            return SolvedStep(
                method,
                Guess(z),
                u,
                shift * (u - derivative.history),
                later,
                partial(self.solution, method, z, lambda: later().solution),
                lambda change: system.response(change.shift * change.history),
            )
        result = self.by_newton(method, guess, parameters, derivative)
        frozen.note(result, parameters, derivative)
        assert result.guess
        u = result.guess.z[:, : self.zero.shape[1]]
        rate = derivative.shift * (u - derivative.history)
        if isinstance(result, MonotoneResult):
            # Where u has a kink in time, the chain takes Euler's method.
            shifts = np.stack([at.time_shifts for at in result.outcome.at.parts], 2)
            rate = shifts[:, 0] * (u - derivative.history)
            rate += shifts[:, 1] * (u - derivative.last)
        response = partial(self._response, result, parameters, derivative)
        return SolvedStep(
            result.scheme.name,
            result.guess,
            u,
            rate,
            lambda: result,
            partial(
                self.solution, result.scheme.name, result.guess.z, result.find_solution
            ),
            response,
        )

    def by_newton(
        self, method: str, guess: Guess, parameters: Parameters, derivative: Derivative
    ) -> Result:
        """Return the scheme's own result of a step."""
        self.run.set_parameters(self.with_derivative(parameters, derivative))
        return self.run.step(method, guess)

    def _linear_system(
        self, method: str, parameters: Parameters
    ) -> linear_steps.LinearSystem | None:
        """Return the system of a step, if it is linear."""
        if method != "weak" or not self.run.model.equation.affine_residual:
            return None
        if self._linear_data and self.same_data(parameters, self._linear_data):
            return self._linear
        self._linear_data = None
        self._set_shift(parameters, 0)
        scheme = self.run.schemes[method]
        if not (self._linear and self._linear.scheme is scheme):
            serves = linear_steps.serves(scheme)
            self._linear = linear_steps.LinearSystem(scheme) if serves else None
        if self._linear:
            at = scheme.form.linearise(scheme.form.prescribe(scheme.zero()), Stage())
            check(at, solved=True)
            self._linear.update(at)
        self._linear_data = parameters
        return self._linear

    def _result(
        self, scheme: Any, z: np.ndarray, parameters: Parameters, derivative: Derivative
    ) -> Result:
        """Return the result that has this iterate."""
        (scheme := copy.copy(scheme)).set_parameters(
            self.with_derivative(parameters, derivative)
        )
        at = scheme.form.linearise(z, Stage())
        history = [Step(np.nan, np.nan, 0), Step(at.energy**0.5, 0.0, 1)]
        outcome = Outcome(at, True, Verdict(Reason.CONVERGED_ITS), history)
        return scheme.result(outcome, Guess(derivative.last))

    def solution(
        self, method: str, z: np.ndarray, find: Callable[[], Solution], **known: Any
    ) -> Solution:
        """Return a `deferred_solution`, given the rows (u, g) or those of u alone."""
        V, count = self.V, self.zero.shape[1]
        if z.shape[1] > count:
            G, g = self._G, z[:, count:]
            known["g"] = deferred(lambda: function_of(G, g, "g"))
        u = function_of(V, z[:, :count], "u")
        return deferred_solution(u, find, method, **known)

    def _response(
        self,
        result: Result,
        parameters: Parameters,
        derivative: Derivative,
        change: Derivative,
    ) -> np.ndarray:
        """Return the change of a result's u, by Newton's method with its own matrix."""
        assert result.guess
        scheme: Any = result.scheme
        z, one_step = result.guess.z, lambda _: Rules(single_step=True)
        start = _with_source(result, change.shift * change.history)
        if start is None:
            self.run.set_parameters(
                self.with_derivative(parameters, derivative.plus(change))
            )
            scheme = self.run.schemes[scheme.name]
            if isinstance(result, MonotoneResult):
                u = scheme.values_of(z)
                return scheme.hierarchy.run(scheme.iterate_of(z)).at.u - u
            start = scheme.form.linearise(z, result.guess.stage)
        return (scheme.newton.run(start, one_step).at.z - z)[:, : self.zero.shape[1]]

    def _fit(self, reading: NonlocalFormula, u: Function | None) -> Projection:
        equation, method = self.run.model.equation, self.run.settings.method
        # An overshoot is harmless only where it is averaged away, by a linear equation.
        linear = (
            equation.affine_residual
            and method != "monotone"
            and not (
                equation.targets or equation.obstacles or equation.coupling.actions
            )
        )
        return Projection(reading, u, self.scalars, self.cells, bounded=not linear)

    def _fitted(
        self,
        readings: Sequence[NonlocalFormula],
        parameters: Parameters,
        whole: Function | None = None,
    ) -> list[Function]:
        """Return each regime's reading of its u, to step on from.

        Given a `whole` u, also return the plain values, and their gradient.
        """
        found = [fitted(self._fit, one.bind(parameters), whole) for one in readings]
        return [
            stacked(parts) if self._count else parts[0]
            for parts in zip(*found, strict=True)
        ]

    def after_event(
        self, level: TimeLevel, before: Function, solution: Solution | None = None
    ) -> list[Function]:
        """Return u after a level's event: to step on from, plain, and its gradient.

        A `solution` of that time is changed to match.
        """
        after, u, g = found = self._fitted(level.event, level.parameters, before)
        if solution is not None:
            solution.u, solution.g, solution._before_event = u, g, before
            solution._previous = level.time, after
            split_anew(solution)
        return found

    def initial_value(
        self, given: Coefficient | Solution, parameters: Parameters, frozen: Frozen = ()
    ) -> Function:
        """Return a u to step on from.

        All steps follow from it, so on the tape it refuses the data that are `frozen`
        in the run's times.
        """
        x = self.run.model.equation.jet.x
        parts = by_regime(given, self._count, "initial")
        with stop_annotating():
            readings = [
                local_formula("initial", u.u if isinstance(u, Solution) else u, x)
                for u in parts
            ]
        readings = [r._replace(frozen=[*r.frozen, *frozen]) for r in readings]
        return self._fitted(readings, parameters)[0]


def _with_source(result: Result, source: np.ndarray) -> WeakIterate | None:
    """Return a result's linearised equations with a source in N, without new kernels.

    That takes the weak form of one field, in which only the cells read the history.
    """
    at = result.at if isinstance(result, GalerkinResult) else None
    if not isinstance(at, WeakIterate) or any(s and s.source for s in at.sides):
        return None
    if at.linearised.equation.determinant is not None:
        return None
    rows, tangent = at.elements.zero(), at.linearised.tangent.copy()
    rows[:, :1] = source
    tangent[:, 0] += at.elements.state(with_halos(at.elements.V, rows), 1)[:, 0]
    return replace(at, linearised=replace(at.linearised, tangent=tangent), linear=True)

"""Solves and time steps as blocks on pyadjoint's tape."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
from firedrake import Function, grad
from pyadjoint import AdjFloat, annotate_tape, stop_annotating

from ..adjoint.block import Pullback, Reads, Refusal, jumps_in, record
from ..adjoint.chain import ChainAdjoint
from ..adjoint.differences import differential
from ..adjoint.galerkin import GalerkinAdjoint
from ..adjoint.roots import converge_fully
from ..adjoint.terms import Term, Terms, derivatives, identity, pullback
from ..elements.projection import Projection, SampledFormula
from ..geometry.fields import continuous, function_of, mesh_of
from ..geometry.points import Points
from ..kernels.printer import size
from ..problems.coefficients import is_uniform
from ..problems.data.parameters import Parameters, values_of
from ..problems.data.reads import data_in
from ..problems.elsewhere import NonlocalFormula
from ..problems.equation import Equation
from ..problems.implicit import ImplicitStep
from ..results.regimes import parts_of, split_anew
from ..results.solution import Solution
from ..schemes.model import Model
from ..schemes.monotone.scheme import MonotoneResult
from ..schemes.scheme import Guess, Result
from ..support.parallel import largest
from ..transport.problem import SecondBoundaryCondition
from .run import Run

Past = Sequence[tuple[Function, Sequence[float]]]
"""Earlier values of u, each with its factors in `history`, `last` and `expected`."""

# The members of a solution that are on the tape only so that their use is refused.
_NOT_SMOOTH = (
    "control",
    "contact",
    "action",
    "impulse",
    "indicators",
    "estimate",
    "mass_error",
)


def _part(solution: Solution, j: int | None) -> Solution:
    return solution if j is None else parts_of(solution)[j]


def record_solve(run: Run, past: Past = (), copy: Function | None = None) -> None:
    """Put the run's last solve on the tape; `copy` is a time step's own copy of u."""
    solution, model = run.result.solution, run.model
    solve = _Solve(run.result, past, copied=copy is not None)
    for j, name in solve.members:
        if isinstance(value := getattr(_part(solution, j), name), float):
            setattr(_part(solution, j), name, AdjFloat(value))
    outputs = solve.outputs(solution)
    if copy is not None:
        outputs[-1] = copy
    reads = Reads(
        run.mesh,
        [*model.inputs, *(u for u, _ in past)],
        model.equation.frozen,
        [*_refusals(model, run.scheme.name)],
    )
    back = partial(solve.pullback, model.parameters, run.result.guess)
    record(f"solve ({run.scheme.name})", solve, reads, model.parameters, outputs, back)
    split_anew(solution)


def of_level_sets(equation: Equation) -> Refusal:
    """Return the data that place the edge of a target."""
    return data_in(t.level_set for t in equation.targets if not t.points), (
        "There is no derivative by the `level_set` of `Inside`. Let the Control enter "
        "the coefficients, or the target's values."
    )


def _refusals(model: Model, method: str) -> Iterator[Refusal]:
    """Yield the data by which a scheme has no derivative, and the messages."""
    equation = model.equation
    if method == "monotone":
        yield (
            data_in(v for c in equation.conditions for v in c.values[2:]),
            (
                "The monotone scheme has no derivative by Robin's `direction`. Use "
                'method="weak".'
            ),
        )
    if method == "monotone" and any(j.to is not None for j in equation.coupling.links):
        given = [c.values[0] for c in equation.conditions if c.kind == "dirichlet"]
        yield (
            [f for f in data_in(given) if not is_uniform(f)],
            (
                "With jumps, the monotone scheme has no derivative by a Function in "
                '`dirichlet`. Write it with Constants, or use method="weak".'
            ),
        )
    yield of_level_sets(equation)
    yield from jumps_in(equation.expressions)
    for image in equation.conditions if equation.up_to_a_constant else ():
        assert isinstance(image, SecondBoundaryCondition)
        yield (
            [f for f in image.data_of_the_target if not is_uniform(f)],
            (
                "OptimalTransport has no derivative by a Function in `target` or "
                "`level_set`. Write it with a few Constants."
            ),
        )


class _Solve:
    """A solve as a `Calculation`. It keeps its scheme, and starts from its last root.

    Attributes
    ----------
    members
        The member that each output is, of a regime's solution or else of the whole.
    """

    def __init__(self, result: Result, past: Past, copied: bool) -> None:
        self._scheme: Any = result.scheme
        self._adjoint: Any = (
            ChainAdjoint if isinstance(result, MonotoneResult) else GalerkinAdjoint
        )
        self._guess, self._past = result.guess, past
        equation = self._scheme.model.equation
        # The symbols of ∂u/∂t that hold earlier values of u; none in a steady problem.
        steps = [m.derivative for m in equation.members if isinstance(m, ImplicitStep)]
        by_regime = [(step.history, step.last, step.expected) for step in steps]
        self._symbols = [*zip(*by_regime, strict=True)]
        members = [
            *product([None], ("u", "g", "ergodic_constant", *_NOT_SMOOTH)),
            *product(range(len(equation.regimes)), _NOT_SMOOTH),
            *[(None, "u")] * copied,
        ]
        self.members = [
            (j, name)
            for j, name in members
            if getattr(_part(result.solution, j), name) is not None
        ]

    def outputs(self, solution: Solution) -> list[Any]:
        """Return the `members` of a solution."""
        return [getattr(_part(solution, j), name) for j, name in self.members]

    def __call__(self, parameters: Parameters) -> tuple[list[Any], Pullback]:
        """Solve for these values of the data, and of the earlier u."""
        for i, symbols in enumerate(self._symbols):
            values = sum(factors[i] * parameters[u] for u, factors in self._past)
            by_regime = np.reshape(values, (-1, len(symbols))).T
            parameters = parameters.with_values(zip(symbols, by_regime, strict=True))
        self._scheme.set_parameters(parameters)
        result = converge_fully(self._scheme.solve(self._guess))
        self._guess, outputs = result.guess, self.outputs(result.solution)
        outputs = [AdjFloat(v) if isinstance(v, float) else v for v in outputs]
        return outputs, partial(self.pullback, parameters, result.guess)

    def pullback(
        self, parameters: Parameters, root: Any, seeds: Sequence[Any]
    ) -> Terms:
        """Return a functional's terms, given its derivatives by the outputs."""
        scheme, loads = self._scheme, self._loads(root, seeds)
        scheme.set_parameters(parameters)
        terms = [*self._adjoint(scheme, root, *loads).terms()]
        found = derivatives(terms, [*chain(*self._symbols)])
        tables = [np.column_stack([found[f] for f in row]) for row in self._symbols]
        for u, factors in self._past:
            by_u = np.tensordot(np.nan_to_num(factors), tables, 1)
            terms.append(identity(u, scheme.elements.nodes, by_u, parameters))
        return terms

    def _loads(self, root: Guess, seeds: Sequence[Any]) -> tuple[np.ndarray, float]:
        """Return the derivatives by (u, g) at the nodes, and by λ."""
        loads, by_constant = np.zeros_like(root.z), 0.0
        by_u, by_g = np.split(loads, [len(self._scheme.model.members)], axis=1)
        for (_, name), value in zip(self.members, seeds, strict=True):
            if value is None:
                continue
            if name in _NOT_SMOOTH:
                raise NotImplementedError(
                    f"The functional reads `solution.{name}`, which has no derivative. "
                    "Write it in terms of `solution.u` and `solution.g`."
                )
            if name == "ergodic_constant":
                by_constant = float(value)
            else:
                part = by_g if name == "g" else by_u
                part += value.dat.data_ro.reshape(part.shape)
        return loads, by_constant


def fitted(
    fit: Callable[[NonlocalFormula, Function | None], Projection],
    reading: NonlocalFormula,
    u: Function | None,
) -> Sequence[Function]:
    """Return a `Projection`'s values; for a change of u, also `plain` and its gradient.

    They go on the tape, if pyadjoint is recording.
    """

    def calculation(parameters: Parameters) -> tuple[list[Function], Pullback]:
        found = fit(reading.bind(parameters), u)
        outputs = [function_of(found.V, found.fitted, "u")]
        if u is not None:
            g = continuous(grad(plain := function_of(found.V, found.plain, "u")))
            g.rename("g")
            outputs += plain, g
        return outputs, partial(_terms_of_a_projection, found, u)

    with stop_annotating():
        outputs, _ = calculation(reading.parameters)
    if annotate_tape():
        expressions = [reading.value, *reading.landings, *[u] * (u is not None)]
        data, refusals = data_in(expressions), [*jumps_in(expressions)]
        reads = Reads(mesh_of(outputs[0]), data, reading.frozen, refusals)
        record(reading.name, calculation, reads, reading.parameters, outputs)
    return outputs


def _terms_of_a_projection(
    fit: Projection, u: Function | None, seeds: Sequence[Any]
) -> Terms:
    by_fitted, by_plain, by_g, *_ = *seeds, None, None
    if by_g is not None:
        raise NotImplementedError(
            "The functional reads `solution.g` at the time of an event, where it has "
            "no derivative. Write it in terms of `solution.u`."
        )
    loads = fit.transposed(0 * fit.plain if by_fitted is None else values_of(by_fitted))
    if by_plain is not None:
        loads[0] = loads[0] + values_of(by_plain)
    for sampled, part in zip(fit.samples, loads, strict=True):
        yield from _terms_of_a_sample(sampled, u, part[:, None])


def _terms_of_a_sample(
    at: SampledFormula, u: Function | None, seeds: np.ndarray
) -> Terms:
    """Yield the value's term, then each landing's, which may read earlier ones."""
    symbols, parameters = at.reading.symbols, at.reading.parameters
    points, found = at.points, at.at_landings(u)
    yield (term := Term(at.kernels[-1], points, seeds, found))
    loads = pullback(term, symbols)
    for k in reversed(range(len(symbols))):
        regime = np.eye(size(u))[at.reading.regimes[k]]
        yield identity(u, landed := at.landed[k], loads[k] * regime, parameters)

        def beside(change: np.ndarray, k: int = k) -> np.ndarray:
            y = at.cells.wrapped(at.landed[k].x + change)
            return at.sample(k, u, Points(points.mesh, y, strict=False))

        scales = np.full(landed.x.shape, -largest(at.cells.comm, -at.cells.sizes))
        by_landing = differential(at.cells.comm, beside, scales)
        yield (term := Term(at.kernels[k], points, loads[k], found[:k], by_landing))
        for earlier, more in zip(loads, pullback(term, symbols[:k]), strict=False):
            earlier += more

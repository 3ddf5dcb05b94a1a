"""Solves and time steps as blocks on pyadjoint's tape."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from firedrake import Cofunction, Function, grad
from pyadjoint import AdjFloat, get_working_tape, stop_annotating

from ..adjoint.block import DataBlock
from ..adjoint.data import Term, derivative_by
from ..adjoint.gradient import Adjoint
from ..adjoint.of_chain import ChainAdjoint, sharpened_chain
from ..adjoint.sharpening import sharpened
from ..elements.fitting import Fit
from ..geometry.cells import Space
from ..geometry.fields import columns, continuous, function_of
from ..problems.coefficients import is_uniform
from ..problems.data.parameters import PRESENT
from ..problems.data.reads import data_in
from ..problems.implicit import ImplicitStep
from ..results.regimes import parts_of, split_anew
from ..results.solution import Solution, has_error, set_error
from ..schemes.galerkin import Answer
from ..schemes.monotone.scheme import Valued
from ..schemes.scheme import Result
from .run import Run

Past = Sequence[tuple[float, Function]]
"""The factors and the earlier values of u whose sum is a time step's history."""

# The members of a solution that are on the tape only so that their use is refused.
_ROUGH = (
    "control",
    "contact",
    "action",
    "impulse",
    "indicators",
    "estimate",
    "mass_error",
)


def sharpen(result: Result) -> Result:
    """Return a result whose solution is a smooth function of the data; collective."""
    if result.solution.mass_error is not None and result.scheme.name != "least_squares":
        raise NotImplementedError(
            "The weak form of OptimalTransport cannot be put on pyadjoint's tape. Use "
            'method="least_squares", or solve inside `with stop_annotating():`.'
        )
    assert isinstance(result, Answer | Valued)
    sharp = sharpened(result) if isinstance(result, Answer) else sharpened_chain(result)
    if has_error(result.solution):
        set_error(sharp.solution, result.solution.u_error)
    return sharp


def _part(solution: Solution, j: int | None) -> Solution:
    return solution if j is None else parts_of(solution)[j]


def record(run: Run, past: Past = (), copy: Function | None = None) -> None:
    """Put the run's last solve on the tape; `copy` is a time step's own copy of u."""
    block, solution = SolveBlock(run, past), run.result.solution
    get_working_tape().add_block(block)
    for j, name in block.members:
        if isinstance(value := getattr(_part(solution, j), name), float):
            setattr(_part(solution, j), name, value := AdjFloat(value))
        block.add_output(value.create_block_variable())
    if copy is not None:
        block.members.append((None, "u"))
        block.add_output(copy.create_block_variable())
    split_anew(solution)


class SolveBlock(DataBlock):
    """One solve, which is replayed by the scheme that recorded it.

    Attributes
    ----------
    members
        The member that each output is, of a regime's solution or else of the whole.
    """

    def __init__(self, run: Run, past: Past) -> None:
        self._scheme: Any = run.scheme
        self._adjoint: Any = ChainAdjoint if isinstance(run.result, Valued) else Adjoint
        self._equation = equation = run.model.equation
        super().__init__(
            run.mesh, run.model.inputs, equation.expressions, equation.frozen
        )
        self._past = dict(enumerate((f for f, _ in past), len(self.get_dependencies())))
        for _, u in past:
            self.add_dependency(u)
        solution = run.result.solution
        self._derivatives = [
            m.derivative for m in equation.members if isinstance(m, ImplicitStep)
        ]
        # The values that stand for this step's ∂u/∂t.
        self._step = PRESENT.with_values(
            (symbol, equation.parameters[symbol])
            for d in self._derivatives
            for symbol in d
        )
        names = ("u", "g", "ergodic_constant", *_ROUGH)
        members = [
            *product([None], names),
            *product(range(len(equation.regimes)), _ROUGH),
        ]
        self.members = [
            (j, name)
            for j, name in members
            if getattr(_part(solution, j), name) is not None
        ]
        self._remember(run.result)

    def __str__(self) -> str:
        return f"lsgr_fd solve ({self._scheme.name})"

    def _remember(self, result: Result) -> None:
        assert result.guess
        self._solution = result.guess

    def _pasts(self) -> tuple[list[Function], list[Function]]:
        """Return the symbols of each regime's history, and of its last u."""
        return [d.history for d in self._derivatives], [
            d.last for d in self._derivatives
        ]

    def prepare_recompute_component(self, inputs: Any, outputs: Any) -> list[Any]:
        """Solve for the tape's values."""
        with self.values_of(inputs):
            past = [columns(inputs[i]) for i in self._past]
            tables = sum(map(np.multiply, self._past.values(), past)), *past[:1]
            # A schedule of checkpoints may drop these before the adjoint runs.
            for symbols, table in zip(self._pasts(), tables, strict=False):
                self._step = self._step.with_values(
                    zip(symbols, np.transpose(table), strict=True) if past else ()
                )
            self._scheme.set_parameters(self._step)
            self._remember(result := sharpen(self._scheme.solve(self._solution)))
        found = [getattr(_part(result.solution, j), name) for j, name in self.members]
        return [AdjFloat(v) if isinstance(v, float) else v for v in found]

    def prepare_evaluate_adj(
        self, inputs: Any, adj_inputs: Any, dependencies: Any
    ) -> dict[int, Any]:
        """Return the derivatives by the dependencies that are asked for."""
        wanted, comm = [i for i, _ in dependencies], self._scheme.elements.comm
        data = {i: self.data[i] for i in wanted if i < len(self.data)}
        for datum in data.values():
            self.check_datum(datum)
        loads, by_constant = self._loads(adj_inputs)
        with self.values_of(inputs):
            self._scheme.set_parameters(self._step)
            terms = self._adjoint(
                self._scheme, self._solution, loads, by_constant
            ).terms()
            found = {i: derivative_by(comm, datum, terms) for i, datum in data.items()}
            if steps := [i for i in wanted if i in self._past]:
                history, last = (
                    np.column_stack(
                        [
                            derivative_by(comm, f, terms, self._step).dat.data_ro
                            for f in fields
                        ]
                    )
                    for fields in self._pasts()
                )
                for i in steps:
                    found[i] = Cofunction(inputs[i].function_space().dual())
                    values = self._past[i] * history + (i == min(self._past)) * last
                    found[i].dat.data[:] = values.reshape(found[i].dat.data.shape)
        return found

    def check_datum(self, datum: Any) -> None:
        """Raise `NotImplementedError` if the derivative by it cannot be found."""
        super().check_datum(datum)
        directions = [v for c in self._equation.conditions for v in c.values[2:]]
        if self._adjoint is ChainAdjoint and any(
            e is datum for e in data_in(directions)
        ):
            raise NotImplementedError(
                "The monotone scheme has no derivative by Robin's `direction`. Use "
                'method="weak".'
            )
        moves = self._equation.coupling.moves
        given = (
            v
            for c in self._equation.conditions
            if c.kind == "dirichlet"
            for v in c.values
        )
        if (
            any(m.to is not None for m in moves)
            and not is_uniform(datum)
            and any(e is datum for e in data_in(given))
        ):
            raise NotImplementedError(
                "With jumps or impulses there is no derivative by a Function in "
                "`dirichlet`, since they read it beyond the mesh. Write it with "
                "Constants."
            )
        edges = [t.level_set for t in self._equation.targets if not t.points]
        if any(e is datum for e in data_in(edges)):
            raise NotImplementedError(
                "There is no derivative by the `level_set` of `Inside`. Let the "
                "Control enter the coefficients, or the target's values."
            )
        if self._equation.up_to_a_constant and not is_uniform(datum):
            raise NotImplementedError(
                f"OptimalTransport has derivatives by Constants and Reals, but not "
                f"by the Function `{datum}`. Write it with a few Constants."
            )

    def _loads(self, adj_inputs: Sequence[Any]) -> tuple[np.ndarray, float]:
        loads, by_constant = np.zeros_like(self._solution.z), 0.0
        for (_, name), value in zip(self.members, adj_inputs, strict=True):
            if value is None:
                continue
            if name in _ROUGH:
                raise NotImplementedError(
                    f"The functional reads `solution.{name}`, which has no derivative. "
                    "Write it in terms of `solution.u` and `solution.g`."
                )
            if name == "ergodic_constant":
                by_constant = float(value)
            else:
                part = np.split(loads, [len(self._equation.members)], axis=1)[
                    name == "g"
                ]
                part += value.dat.data_ro.reshape(part.shape)
        return loads, by_constant


def outputs_of(fit: Fit, V: Space, u: Function | None) -> list[Function]:
    """Return `fitted`; and for a change of some u, also `plain` and its gradient."""
    if u is None:
        return [function_of(V, fit.fitted, "u")]
    g = continuous(grad(plain := function_of(V, fit.plain, "u")))
    g.rename("g")
    return [function_of(V, fit.fitted, "u"), plain, g]


def record_fit(
    fit: Callable[[], Fit], u: Function | None, outputs: Sequence[Function]
) -> None:
    """Put a `Fit` of u on the tape. The outputs are `outputs_of` it."""
    get_working_tape().add_block(block := FitBlock(fit, u, outputs[0]))
    for output in outputs:
        block.add_output(output.create_block_variable())


class FitBlock(DataBlock):
    """The initial value of a run in time, or its value after an event."""

    def __init__(
        self, fit: Callable[[], Fit], u: Function | None, like: Function
    ) -> None:
        self._fit, self._u, self._V = fit, u, like.function_space()
        with stop_annotating():
            reading = fit().samples[0].reading
        expressions = [reading.value, *reading.landings]
        data = data_in([*expressions, *([] if u is None else [u])])
        super().__init__(self._V.mesh(), data, expressions, reading.frozen)

    def __str__(self) -> str:
        return "lsgr_fd initial value" if self._u is None else "lsgr_fd event"

    def prepare_recompute_component(self, inputs: Any, outputs: Any) -> list[Function]:
        """Fit the tape's values."""
        with self.values_of(inputs):
            return outputs_of(self._fit(), self._V, self._u)

    def prepare_evaluate_adj(
        self, inputs: Any, adj_inputs: Any, dependencies: Any
    ) -> dict[int, Any]:
        """Return the derivatives by the dependencies that are asked for."""
        if any(value is not None for value in adj_inputs[2:]):
            raise NotImplementedError(
                "The functional reads `solution.g` at the time of an event, where it "
                "has no derivative. Write it in terms of `solution.u`."
            )
        found, zero = {}, np.zeros(self._V.node_set.size)
        fitted, plain, *_ = (
            zero if v is None else v.dat.data_ro for v in (*adj_inputs, None)
        )
        with self.values_of(inputs):
            seeds = (fit := self._fit()).transposed(fitted)
            seeds[0] = seeds[0] + plain
            terms = [
                Term(
                    [*dict.fromkeys([at.points, *at.landed])],
                    partial(at, self._u),
                    part[:, None],
                )
                for at, part in zip(fit.samples, seeds, strict=True)
            ]
            # A Constant may move the landings, so the Functions go first.
            wanted = [i for i, _ in dependencies if i < len(self.data)]
            for i in sorted(wanted, key=lambda i: is_uniform(self.data[i])):
                self.check_datum(self.data[i])
                found[i] = derivative_by(self._V.comm, self.data[i], terms)
        return found

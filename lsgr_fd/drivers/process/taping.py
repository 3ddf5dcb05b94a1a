"""Densities as blocks on pyadjoint's tape."""

from collections.abc import Callable, Sequence
from typing import Any

from firedrake import Function
from pyadjoint import get_working_tape

from ...adjoint.block import DataBlock
from ...adjoint.data import derivative_by
from ...problems.data.parameters import PRESENT, Parameters
from ...problems.data.reads import data_in
from ...problems.elsewhere import Reading
from ...process.densities import Densities, Given, Pullback
from ...process.timeline import Replay
from ...results.regimes import parts_of
from ...support.parallel import anywhere

Calculation = Callable[[Replay], tuple[list[Function], Pullback]]


def record(
    densities: Densities,
    calculate: Calculation,
    outputs: Sequence[Function],
    t: float | None = None,
    given: Given = (),
    state: Sequence[Function] = (),
) -> None:
    """Put on the tape what reads a `state`, what is `given`, or the policy at t."""
    get_working_tape().add_block(block := _Block(densities, calculate, t, given, state))
    for output in outputs:
        block.add_output(output.create_block_variable())


class _Block(DataBlock):
    """One calculation of `Densities`."""

    def __init__(
        self,
        densities: Densities,
        calculate: Calculation,
        t: float | None,
        given: Given,
        state: Sequence[Function],
    ) -> None:
        self._timeline = timeline = densities.timeline
        self._calculate = calculate
        equation = timeline.equation
        comm = timeline.mesh.comm
        readings = [part for _, part in given if isinstance(part, Reading)]
        expressions = [r.value for r in readings]
        frozen = [pair for r in readings for pair in r.frozen]
        data = [*state, *data_in(expressions)]
        self._changed: list[Any] = []
        self._used = [k for _, k in timeline.shares(t)] if t is not None else []
        if self._used:
            _check_policy(densities, self._used)
            # Data that have changed since the solve, as the time has, keep their values
            # then.
            models = [timeline.models[k] for k in self._used]
            inputs = [*dict.fromkeys(d for model in models for d in model.inputs)]
            for d in inputs:
                changed = anywhere(
                    comm, [m.parameters[d] != PRESENT[d] for m in models]
                )
                (self._changed if changed else data).append(d)
            frozen += [*equation.frozen, *((d, "problem") for d in self._changed)]
            parts = [
                part for k in self._used for part in parts_of(timeline.solutions[k])
            ]
            data += [f for part in parts for f in (part.u, part.g)]
            expressions += equation.expressions
        super().__init__(timeline.mesh, [*dict.fromkeys(data)], expressions, frozen)

    def __str__(self) -> str:
        return "lsgr_fd density"

    def _replay(self, then: Parameters) -> Parameters:
        return PRESENT.with_values((d, then[d]) for d in self._changed)

    def prepare_recompute_component(self, inputs: Any, outputs: Any) -> list[Function]:
        """Calculate for the tape's values."""
        with self.values_of(inputs):
            return self._calculate(self._replay)[0]

    def prepare_evaluate_adj(
        self, inputs: Any, adj_inputs: Any, dependencies: Any
    ) -> dict[int, Any]:
        """Return the derivatives by the dependencies that are asked for."""
        wanted = {i: self.data[i] for i, _ in dependencies if i < len(self.data)}
        equation = self._timeline.equation
        shaping = [link.to for link in equation.coupling.links if link.to is not None]
        shaping += [
            e for condition in equation.conditions for e in condition.values[1:]
        ]
        for datum in wanted.values():
            self.check_datum(datum)
            if self._used and any(e is datum for e in data_in(shaping)):
                raise NotImplementedError(
                    "A density has no derivative by where a jump lands, or by Robin's "
                    "`k` or `direction`. Let the Control enter the coefficients or the "
                    "rates."
                )
        with self.values_of(inputs):
            terms = self._calculate(self._replay)[1](adj_inputs)
            return {
                i: derivative_by(self._comm, datum, terms)
                for i, datum in wanted.items()
            }


def _check_policy(densities: Densities, used: list[int]) -> None:
    timeline = densities.timeline
    parts = [part for k in used for part in parts_of(timeline.solutions[k])]
    found = [p.contact.dat.data_ro.any() for p in parts if p.contact is not None]
    found += [(p.action.dat.data_ro >= 0).any() for p in parts if p.action is not None]
    found += ["linked" in (part._decisions or ()) for part in parts]
    if anywhere(timeline.mesh.comm, found):
        raise NotImplementedError(
            "A density has no derivative by where the state stops or acts, or through "
            "a control of the jumps. Call it inside `with stop_annotating():`."
        )

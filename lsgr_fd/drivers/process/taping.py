"""Densities as blocks on pyadjoint's tape."""

from collections.abc import Callable, Sequence
from typing import Any

from firedrake import Function

from ...adjoint.block import Frozen, Pullback, Reads, jumps_in, record
from ...problems.bang_bang import hessian_pattern
from ...problems.data.parameters import PRESENT, Parameters
from ...problems.data.reads import data_in
from ...problems.elsewhere import NonlocalFormula
from ...problems.equation import Equation
from ...process.densities import Densities, MassData
from ...process.timeline import Replay
from ...results.regimes import parts_of
from ...support.parallel import anywhere
from ..taping import of_level_sets

_SHAPES = (
    "A density has no derivative by where a jump lands, or by Robin's `k` or "
    "`direction`. Let the Control enter the coefficients or the rates."
)


def record_density(
    densities: Densities,
    calculate: Callable[[Parameters, Replay], tuple[list[Any], Pullback]],
    outputs: Sequence[Any],
    times: Sequence[float] = (),
    given: MassData = (),
    state: Sequence[Function] = (),
    numbers: Frozen = (),
) -> None:
    """Put on the tape what reads a `state`, what is `given`, or the policy at `times`.

    `numbers` has the data in the call's points and times.
    """
    timeline = densities.timeline
    readings = [part for _, part in given if isinstance(part, NonlocalFormula)]
    expressions = [*state, *(r.value for r in readings)]
    frozen = [*numbers, *(pair for r in readings for pair in r.frozen)]
    followed, refusals = [], []
    if times:
        used = sorted(
            {k for t in times for _, (k, _) in timeline.trapezoidal_rule(t, t)}
        )
        _check_policy(densities, used)
        clocks = {id(clock) for k in used for clock in timeline.clocks(k)}
        models, equation = [timeline.models[k] for k in used], timeline.equation
        for datum in dict.fromkeys(d for model in models for d in model.inputs):
            changes = [m.parameters[datum] != PRESENT[datum] for m in models]
            # What has changed since the solve, as the time has, keeps its value then.
            if anywhere(timeline.mesh.comm, changes) or id(datum) in clocks:
                frozen.append((datum, "problem"))
            else:
                followed.append(datum)
        parts = [part for k in used for part in parts_of(timeline.solutions[k])]
        followed += [f for part in parts for f in (part.u, part.g)]
        frozen += equation.frozen
        shapes = [link.to for link in equation.coupling.links if link.to is not None]
        shapes += [e for c in equation.conditions for e in c.values[1:]]
        refusals = [(data_in(shapes), _SHAPES), *jumps_in(equation.expressions)]
        refusals.append(of_level_sets(equation))

    def calculation(parameters: Parameters) -> tuple[list[Any], Pullback]:
        values = [(datum, parameters[datum]) for datum in followed]
        return calculate(parameters, lambda then: then.with_values(values))

    data = data_in([*expressions, *followed])
    reads = Reads(timeline.mesh, data, frozen, [*refusals, *jumps_in(expressions)])
    record("density", calculation, reads, PRESENT, outputs)


def _players_interact(equation: Equation) -> bool:
    """Return whether α may be no peak of N at a fixed reply, as `jacobian` needs."""
    if not (equation.is_game and (first := equation.control_set().players[0]).sides):
        return False
    pattern = hessian_pattern(equation.jet.alpha, equation.coefficients)
    return bool(pattern[: first.width, first.width :].any())


def _check_policy(densities: Densities, used: list[int]) -> None:
    timeline = densities.timeline
    if any(map(_players_interact, timeline.equation.members)):
        raise NotImplementedError(
            "A density has no derivative where a term multiplies both players' "
            "controls, and the first has an Interval. Call it inside `with "
            "stop_annotating():`."
        )
    parts = [part for k in used for part in parts_of(timeline.solutions[k])]
    found = [p.contact.dat.data_ro.any() for p in parts if p.contact is not None]
    found += [(p.action.dat.data_ro >= 0).any() for p in parts if p.action is not None]
    found += [member.has_controlled_links for member in timeline.equation.members]
    if anywhere(timeline.mesh.comm, found):
        raise NotImplementedError(
            "A density has no derivative by where the state stops or acts, or through "
            "a control of the jumps. Call it inside `with stop_annotating():`."
        )

"""Where a companion run may pass over several steps at once.

Its distance e = w − u from the user's run obeys

    ∂e/∂t = F(u + e) − Du + τ,    τ = Du − ∂u/∂t,

where Du is what BDF2 took for ∂u/∂t. While u and the data are smooth in time, so is e,
and one long step of BDF2 with the mean of τ finds it to the two digits that are needed.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import ufl.classes as cls
from firedrake import Constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ...estimates.richardson import SECOND_ORDER
from ...geometry.fields import columns
from ...kernels.pointwise import Pointwise
from ...problems.coefficients import Symbol
from ...problems.control_set import ControlSet
from ...problems.data.reads import data_in
from ...support.parallel import largest, range_of
from ..run import Run
from .stepping import StepState, TimeLevel

HALVED = 2.0**-SECOND_ORDER
"""The ρ of a run with half the steps."""

# Over a macro step, ∂u/∂t changes by at most this part of its range. BDF2 then finds e
# to about a tenth.
_RATE_CHANGE = 0.4
# One step in place of m has m² times their error. Kept up since the start, that is at
# most this part of the range of u; beyond it e and a wave would fall out of step.
_PHASE_ERROR = 0.05
# A macro step has at most so many steps, and is at most this many times the last, which
# keeps BDF2 stable. Longer ones would save little more.
_MOST_STEPS, _GROWTH = 8, 2.4
# Euler's start leaves a kink in time, which falls by 3 in each of so many steps.
_SETTLING = 4
# Midway between two times, data are within this part of their change from their mean.
_LINEAR = 0.25
# Changes below this part of a range, or of a size, are the noise of the solves.
_NOISE, _ROUND_OFF = 1e-7, 1e-12
# These can turn a steady change of their operands into a pulse.
_SHARP = (
    cls.MathFunction,
    cls.Power,
    cls.Conditional,
    cls.MinValue,
    cls.MaxValue,
    cls.Abs,
)


class MacroStep(NamedTuple):
    """A long step to some time, from two earlier ones.

    Attributes
    ----------
    extends
        Whether it starts where the step before started, and not where that ended.
    shifts
        What is added to w at the earlier times, so that a plain step finds e.
    last, deflection
        The time of the step before; and how far u is then from its chord.
    """

    extends: bool
    shifts: tuple[np.ndarray, np.ndarray]
    last: float
    deflection: np.ndarray


class _Sample(NamedTuple):
    """A time and u there; the integral of τ; Du; and the steps since a fresh start."""

    t: float
    u: np.ndarray
    defect: np.ndarray | float = 0.0
    rate: np.ndarray | float = np.nan
    number: int = 0


class MacroSteps:
    """Follows the user's run, and plans the companion's. Every method is collective."""

    def __init__(self, run: Run, main: StepState, clock: Constant) -> None:
        self._comm, self._data = run.mesh.comm, _TimedData(run, clock)
        self._samples = [_Sample(main.past[-1][0], columns(main.past[-1][1]).copy())]
        self._start = self._samples[0].t
        # The ends of the last two macro steps or steps, and whether the last may go on.
        self._ends, self._open = [*self._samples], False

    def to(
        self, main: StepState, before: TimeLevel, level: TimeLevel
    ) -> MacroStep | None:
        """Return the macro step that ends at the step just taken, if one may."""
        last, (t, u) = self._samples[-1], (level.time, columns(main.past[-1][1]).copy())
        earlier = [] if level.event else self._samples[-1 if main.restarted else -3 :]
        new = _Sample(
            t, u, number=last.number + 1 if len(earlier) > 1 else len(earlier)
        )
        smooth = self._data.are_linear(before, level) and new.number > _SETTLING
        if earlier:
            first, *higher = _divided_differences([*earlier, new])
            new = new._replace(rate=first + (t - last.t) * sum(higher[:1]))
        if smooth:
            τ = -(t - last.t) * (t - earlier[-2].t) * higher[1]
            new = new._replace(defect=last.defect + (t - last.t) * τ)
        self._samples, macro_step = [*earlier, new], None
        if smooth and self._reaches(last, new):
            extends = self._open and self._may_extend(new)
            older, base = self._ends[:-1] if extends else self._ends[-2:]
            self._ends = [older, base, new]
            macro_step = _macro_step(extends, older, base, last, new)
        else:
            self._ends = [last, new]
        self._open = bool(macro_step)
        return macro_step

    def _may_extend(self, new: _Sample) -> bool:
        older, base, _ = self._ends
        short = new.t - base.t <= _GROWTH * (base.t - older.t)
        steps, lag = new.number - base.number, abs(new.defect - base.defect)
        lag = (
            steps**2
            * largest(self._comm, lag)
            * (new.t - self._start)
            / (new.t - base.t)
        )
        few = steps <= _MOST_STEPS and lag <= _PHASE_ERROR * range_of(self._comm, new.u)
        return short and few and self._reaches(base, new)

    def _reaches(self, base: _Sample, new: _Sample) -> bool:
        change = largest(self._comm, abs(new.rate - base.rate))
        rates, values = range_of(self._comm, new.rate), range_of(self._comm, new.u)
        return change <= _RATE_CHANGE * rates + _NOISE * values / (new.t - base.t)


def _divided_differences(points: list[_Sample]) -> Iterator[np.ndarray]:
    """Yield those of u that end at the last point, from the first order up."""
    row = [point.u for point in points]
    for order in range(1, len(points)):
        spans = (b.t - a.t for a, b in zip(points, points[order:], strict=False))
        row = [(b - a) / dt for (a, b), dt in zip(pairwise(row), spans, strict=True)]
        yield row[-1]


def _macro_step(
    extends: bool, older: _Sample, base: _Sample, last: _Sample, new: _Sample
) -> MacroStep:
    # BDF2 is exact on a straight line, so one of this slope leaves it e alone.
    slope = new.rate - (1 - HALVED) * (new.defect - base.defect) / (new.t - base.t)
    first, second = (new.u - (new.t - p.t) * slope - p.u for p in (older, base))
    chord = new.u + (new.t - last.t) / (new.t - base.t) * (base.u - new.u)
    return MacroStep(extends, (first, second), last.t, last.u - chord)


class _TimedData:
    """The parts of a problem that read the clock; they may hide a pulse in a step."""

    def __init__(self, run: Run, clock: Constant) -> None:
        equation = run.model.equation
        self._elements, self._change = run.scheme.elements, np.zeros(1)
        parts = [p for e in equation.expressions for p in _timed_parts(e, clock)]
        sets = (ControlSet(m.controls).inputs for m in equation.members if m.controls)
        self._known = all(part is not None for part in parts) and not any(
            item is clock for inputs in sets for item in inputs
        )
        self._kernel = Pointwise(parts) if parts and self._known else None

    def are_linear(self, before: TimeLevel, level: TimeLevel) -> bool:
        """Return whether the middle of a step shows nothing that its ends do not."""
        if not self._kernel:
            return self._known
        found, comm = [], self._elements.comm
        for share in (1, 0.5, 0):
            kernel = self._kernel.bind(
                level.parameters.between(before.parameters, share)
            )
            values = kernel(self._elements.nodes.lenient())
            found.append(np.nan_to_num(values, posinf=0, neginf=0))
        first, middle, last = found
        deflection, change, size = (
            np.max(comm.allgather(abs(a).max(axis=0, initial=0)), axis=0)
            for a in (middle - (first + last) / 2, last - first, last)
        )
        # Where smooth data stand still, the step before tells their pace.
        pace, self._change = np.maximum(change, self._change), change
        return bool((deflection <= _LINEAR * pace + _ROUND_OFF * size).all())


def _timed_parts(e: Expr, clock: Constant) -> Iterator[Expr | None]:
    """Yield the largest parts in x and t alone; None for a use that they miss."""

    def reads_it(part: Expr) -> bool:
        return any(datum is clock for datum in data_in([part]))

    if not reads_it(e):
        return
    terminals = traverse_unique_terminals(e)
    plain = not any(isinstance(t, Symbol | cls.FacetNormal) for t in terminals)
    if plain and not e.ufl_free_indices:
        yield e
    elif isinstance(e, _SHARP) or (
        isinstance(e, cls.Division) and reads_it(e.ufl_operands[1])
    ):
        yield None
    else:
        for operand in e.ufl_operands:
            yield from _timed_parts(operand, clock)

"""Samples of the data that read the clock, so that no step passes over a pulse."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import ufl.classes as cls
from firedrake import Constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ...elements.elements import Elements
from ...kernels.pointwise import Pointwise
from ...problems.coefficients import Symbol
from ...problems.control_set import ControlSet
from ...problems.data.parameters import Parameters
from ...problems.data.reads import data_in
from ...problems.equation import Equation
from ...support.parallel import maxima

# The samples are as dense as so many over the run so far would be.
_SAMPLES = 100
# A step may span data that stray from a parabola by this part of their size, measured
# by their third difference. Its ends then show the controller what they do.
_STRAY = 0.02
# Data below this part of their peak are next to nothing, like the tail of a Gaussian.
_NOTHING = 1e-8
# These can turn a steady change of their operands into a pulse.
_SHARP = (
    cls.MathFunction,
    cls.Power,
    cls.Conditional,
    cls.MinValue,
    cls.MaxValue,
    cls.Abs,
)


class DataSampler:
    """The parts of an equation that read a clock. Every method is collective."""

    def __init__(self, equation: Equation, clock: Constant, elements: Elements) -> None:
        self._clock, self._elements = clock, elements
        parts = [p for e in equation.expressions for p in _timed_parts(e, clock)]
        sets = (ControlSet(m.controls).inputs for m in equation.members if m.controls)
        self._hidden = any(part is None for part in parts) or any(
            item is clock for inputs in sets for item in inputs
        )
        self._kernel = Pointwise(parts) if parts and not self._hidden else None

    def longest(
        self,
        parameters: Parameters,
        start: float,
        first: float,
        last: float,
        end: float,
    ) -> Callable[[object, float], float]:
        """Return the longest step from each time between two given ones.

        `start` and `end` are those of the run. Where the data cannot be sampled apart
        from u, the steps themselves are the samples.
        """
        if not self._kernel:
            longest = (end - start) / _SAMPLES if self._hidden else math.inf
            return lambda state, t: longest
        count = 2 * math.ceil(_SAMPLES / 2 * (last - first) / (last - start))
        times, spacing = np.linspace(first, last, max(count, 4) + 1, retstep=True)
        with np.errstate(divide="ignore", over="ignore"):
            spans = np.cbrt(_STRAY / self._roughness(parameters, times))
        lengths = spacing * np.maximum(spans, 1 / 2)

        def longest_from(state: object, t: float) -> float:
            # A step either ends before four samples, or is as short as they ask.
            return float(np.maximum(lengths, times[:-3] - t)[times[3:] > t].min())

        return longest_from

    def peak(self, parameters: Parameters, first: float, last: float) -> float | None:
        """Return when a part is largest, if it rises there from next to nothing."""
        if not self._kernel:
            return None
        times = np.linspace(first, last, _SAMPLES + 1)[1:]
        own = [abs(self._at(parameters, t)).max(axis=0, initial=0) for t in times]
        sizes = maxima(self._elements.comm, own)
        rises = sizes[0] < _NOTHING * sizes.max(axis=0)
        return float(times[sizes[:, rises.argmax()].argmax()]) if rises.any() else None

    def _at(self, parameters: Parameters, t: float) -> np.ndarray:
        """Return the parts at the nodes."""
        assert self._kernel
        kernel = self._kernel.bind(parameters.with_values([(self._clock, t)]))
        return np.nan_to_num(kernel(self._elements.nodes.lenient()), posinf=0, neginf=0)

    def _roughness(self, parameters: Parameters, times: np.ndarray) -> np.ndarray:
        """Return the largest third difference of any part, over that part's size."""
        comm = self._elements.comm
        window: list[np.ndarray] = []
        sizes, differences = [], []
        for t in times:
            window = [*window[-3:], self._at(parameters, t)]
            sizes.append(abs(window[-1]).max(axis=0, initial=0))
            if len(window) == 4:
                third = window[3] - window[0] - 3 * (window[2] - window[1])
                differences.append(abs(third).max(axis=0, initial=0))
        size, found = maxima(comm, sizes).max(axis=0), maxima(comm, differences)
        return np.divide(found, size, out=0 * found, where=size > 0).max(axis=1)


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

"""The error of a run in time by the chain, from runs on another level.

An error of the order p is 1/(1 − rᵖ) times the distance to a run with r times the
spacing, or the step. The order is read from how far the runs differ in curvature.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Function
from scipy.optimize import brentq

from ...geometry.fields import columns, function_of, interpolate
from ...schemes.monotone.error import with_kinks
from ...schemes.monotone.scheme import MonotoneScheme, Valued
from ...schemes.scheme import Result
from ...support.parallel import gathered, largest
from .reference_run import Leg, ReferenceRun
from .stepping import BDF2, State

# The first order lies between that of a smooth u and that of a kink at rest. The second
# is that of a kink which travels, and so is smeared.
_ORDERS = 3 / 2, 2 / 3
# Twice the spacing smears such a kink by 2^(2/3), so it loses about this part of its
# curvature. A smooth u loses a part that vanishes as the mesh is refined.
_FLATTENED = 1 / 3


def _gain(ratio: float, flattened: float) -> float:
    """Return the error over the distance to a run with this times the spacing."""
    return 1 / (1 - ratio ** np.interp(flattened, [0, _FLATTENED], _ORDERS))


class ChainRuns(ReferenceRun):
    """The chain on another level, with the same steps and with half of them."""

    def __init__(self, main: BDF2, state: State, *start: Any) -> None:
        scheme, degree = main.run.scheme, main.run.settings.degree
        assert isinstance(scheme, MonotoneScheme)
        other = degree // 2 or 2
        super().__init__(main, start, other, "monotone", [False, True])
        self._ratio, self._own = degree / other, main.V
        self._stencils = scheme.ladder.networks[0].level.stencils
        self._first_kinks: np.ndarray | float = 0.0
        if self._carried and self._carried.method == "monotone":
            at = scheme.iterate_of(
                scheme.elements.at_nodes([self._carried.u], "initial")
            )
            self._first_kinks = self._on_other_level(scheme.kinks(at))

    def _curvature(self, values: np.ndarray) -> float:
        """Return the largest second difference of values on the other level."""
        stencils, f = self._stencils, function_of(self._V, values)
        u = gathered(f.comm, interpolate(f, self._own, self._cells))
        slopes = np.reshape([*map(stencils.slopes, u.T)], (-1, *stencils.open.shape))
        inside = stencils.open.all(axis=2) & ~stencils.kinds.any(axis=1, keepdims=True)
        return abs(slopes.sum(axis=3) * inside).max()

    def _flattened(self, u: np.ndarray, *distances: np.ndarray) -> float:
        """Return the part of u's curvature that these distances hold."""
        whole = self._curvature(u)
        return sum(map(self._curvature, distances)) / whole if whole else 0.0

    def _parts(self, step: Leg, shown: Function) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of a step's u in space and in time."""
        same, halved = map(columns, self._advance(step))
        u = self._on_other_level(shown)
        flattened = self._flattened(u, same - u, halved - same)
        return (
            _gain(self._ratio, flattened) * (same - u),
            _gain(1 / 2, flattened) * (halved - same),
        )

    def _finder(
        self, step: Leg, shown: Function, result: Result
    ) -> Callable[[], Function]:
        assert isinstance(result, Valued)
        kinks = result.scheme.kinks(result.outcome.at)

        def error() -> Function:
            in_space, in_time = self._parts(step, shown)
            # The gain is too rough to trust where the two parts cancel.
            sizes = np.maximum.reduce(np.abs([in_space + in_time, in_space, in_time]))
            nodal = function_of(self._V, np.copysign(sizes, in_space + in_time))
            return with_kinks(nodal, kinks, self._cells)

        return error

    def _distance_for(self, error: np.ndarray) -> np.ndarray:
        """Undo `_finder`, or the error would grow each time that a run resumes."""
        nodal = np.copysign(np.maximum(abs(error) - self._first_kinks, 0), error)
        held = self._flattened(self._initial[:, : nodal.shape[1]], nodal)
        # The gain depends on the distance, which is `nodal` over the gain.
        ends = (_gain(self._ratio, end) for end in (0, _FLATTENED))
        return nodal / brentq(lambda g: g - _gain(self._ratio, held / abs(g)), *ends)

    def _error_in_time(self, main: BDF2, u: Function) -> float:
        return largest(main.V.comm, abs(self._parts(self._last, u)[1]))

"""The error of a run in time by the chain, from runs on another level.

The order of the error is read from how far the runs differ in curvature.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Function
from scipy.optimize import brentq

from ...estimates.richardson import (
    CHAIN_ORDER,
    TRAVELLING_KINK_ORDER,
    Companion,
    Estimate,
    estimate,
    richardson_factor,
)
from ...geometry.fields import columns, function_of, interpolate
from ...schemes.monotone.scheme import MonotoneResult, MonotoneScheme
from ...schemes.scheme import Result
from ...support.parallel import largest
from .companion_run import CompanionRun, PendingStep
from .stepping import BDF2, StepState

# Twice the spacing smears a travelling kink by 2^(2/3), so it loses about this part of
# its curvature. A smooth u loses a part that vanishes as the mesh is refined.
_FLATTENED = 1 / 3


def _contraction(ratio: float, flattened: float) -> float:
    """Return the ρ of a run with this times the spacing, or the step."""
    orders = CHAIN_ORDER, TRAVELLING_KINK_ORDER
    return ratio ** np.interp(flattened, [0, _FLATTENED], orders)


class ChainRuns(CompanionRun):
    """The chain on another level, with the same steps and with half of them."""

    def __init__(self, main: BDF2, state: StepState, *start: Any) -> None:
        scheme, degree = main.run.scheme, main.run.settings.degree
        assert isinstance(scheme, MonotoneScheme)
        other = degree // 2 or 2
        super().__init__(main, start, other, "monotone", [False, True])
        self._ratio, self._own = degree / other, main.V
        self._stencils = scheme.hierarchy.systems[0].level.stencils
        self._first_kinks: np.ndarray | float = 0.0
        if self._resumed and self._resumed.method == "monotone":
            at = scheme.iterate_of(
                scheme.elements.at_nodes([self._resumed.u], "initial")
            )
            self._first_kinks = self._on_other_level(scheme.kinks(at))

    def _curvature(self, values: np.ndarray) -> float:
        """Return the largest second difference of values on the other level."""
        stencils, f = self._stencils, function_of(self._V, values)
        u = interpolate(f, self._own, self._cells)
        first_differences = np.reshape(
            [*map(stencils.first_differences, u.T)], (u.shape[1], *stencils.open.shape)
        )
        inside = stencils.open.all(axis=2) & ~stencils.kinds.any(axis=1, keepdims=True)
        return largest(f.comm, abs(first_differences.sum(axis=3) * inside))

    def _flattened(self, u: np.ndarray, *distances: np.ndarray) -> float:
        """Return the part of u's curvature that these distances hold."""
        whole = self._curvature(u)
        return sum(map(self._curvature, distances)) / whole if whole else 0.0

    def _companions(self, step: PendingStep, shown: Function) -> list[Companion]:
        """Return those of a step's u in space and in time."""
        same, halved = map(columns, self._advance(step))
        u = self._on_other_level(shown)
        flattened = self._flattened(u, same - u, halved - same)
        return [
            Companion(function_of(self._V, gap), _contraction(ratio, flattened))
            for gap, ratio in ((same - u, self._ratio), (halved - same, 1 / 2))
        ]

    def _estimator(
        self, step: PendingStep, shown: Function, result: Result
    ) -> Callable[[], Estimate]:
        assert isinstance(result, MonotoneResult)
        kinks = result.scheme.kinks(result.outcome.at)
        return lambda: estimate(self._companions(step, shown), kinks)

    def _difference_for(self, error: np.ndarray) -> np.ndarray:
        """Undo `_estimator`, or the error would grow each time that a run resumes."""
        nodal = np.copysign(np.maximum(abs(error) - self._first_kinks, 0), error)
        held = self._flattened(self._initial[:, : nodal.shape[1]], nodal)

        def factor(flattened: float) -> float:
            return richardson_factor(_contraction(self._ratio, flattened))

        # The factor depends on the distance, which is `nodal` over the factor.
        ends = factor(0), factor(_FLATTENED)
        return nodal / brentq(lambda f: f - factor(held / abs(f)), *ends)

    def _error_in_time(self, main: BDF2, u: Function) -> float:
        return largest(u.comm, abs(self._companions(self._last, u)[1].error))

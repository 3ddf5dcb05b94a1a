"""A control set as a table for the search."""

import copy
import math
from typing import Any, Self

import numpy as np
import ufl
from ufl.core.expr import Expr

from .controls import Finite, Interval, Searchable
from .data.parameters import PRESENT, Parameters

# The search visits every sample at every point, so this is far beyond any patience.
MOST_SAMPLES = 1_000_000
# The parts of each side that a search scans, by the number of sides. More find narrower
# peaks, and cost in proportion to their product.
_PARTS = {1: 32, 2: 12, 3: 6, 4: 3}
# The table starts with so many rows that describe the sides: lo, hi, periodic, the
# number of samples, and discrete.
_HEAD = 5
# A search lands on an end to within this part of the set's largest number.
_ROUND_OFF = 1e-14


class ControlSet:
    """What the rest of the library reads of a set that is searched.

    Its methods refuse values of the set's Constants that make no set.

    Parameters
    ----------
    controls
        The user's set.
    few
        If given, a continuous set is replaced by this many of its samples.
    parameters
        The values of its Constants.

    Attributes
    ----------
    shape, width
        The shape of a control, and its number of components.
    sides
        Those of an `Interval` or a `Box`; none for a finite set.
    """

    def __init__(
        self,
        controls: Searchable,
        few: int | None = None,
        parameters: Parameters = PRESENT,
    ) -> None:
        self._set, self._few, self._parameters = controls, few, parameters
        self.shape: tuple[int, ...] = controls._shape
        self.width = math.prod(self.shape)
        self._parts = [controls] if isinstance(controls, Finite) else controls.intervals
        self.sides = () if few or isinstance(controls, Finite) else controls.intervals
        self._last_table: dict[bytes, np.ndarray] = {}

    def bind(self, parameters: Parameters) -> Self:
        """Return the set for these values of its Constants."""
        other = copy.copy(self)
        other._parameters = parameters
        return other

    @property
    def inputs(self) -> list[Expr]:
        """The Constants and Real Functions that the set reads."""
        return [c for part in self._parts for c in part._inputs]

    def numbers(self) -> np.ndarray:
        """Return the numbers that define the set."""
        return np.concatenate([*map(np.ravel, self._values())])

    def entries(self) -> list[Expr]:
        """Return the `numbers` as UFL, which follows the Constants."""
        found: list[Expr] = []
        for part in self._parts:
            for live in (
                [part._values] if isinstance(part, Finite) else [part._lo, part._hi]
            ):
                entries = live().ravel().astype(object)
                for place, entry in zip(live.places, live.entries, strict=True):
                    entries[place] = entry
                found += map(ufl.as_ufl, entries)
        return found

    def places(
        self, controls: np.ndarray, rising: np.ndarray | bool = True
    ) -> np.ndarray:
        """Return which of the `numbers` each component of some controls is, or −1.

        Of two equal ends it is the upper, if the objective is `rising` there.
        """
        if isinstance(self._set, Finite):
            gaps = abs(controls[:, None] - self.grid()).sum(axis=2)
            return self.width * gaps.argmin(axis=1)[:, None] + np.arange(self.width)
        found, start = np.full(controls.shape, -1), 0
        rising = np.broadcast_to(rising, controls.shape)
        for j, (side, values) in enumerate(
            zip(self._parts, self._values(), strict=True)
        ):
            slack = _ROUND_OFF * np.abs(values).max()
            at = abs(controls[:, j, None] - values) <= slack
            if isinstance(side, Interval):
                at[:, 0] &= ~(at[:, 1] & rising[:, j])
                at &= not side.periodic
            found[:, j] = np.where(at.any(axis=1), start + at.argmax(axis=1), -1)
            start += len(values)
        return found

    def _values(self) -> list[Any]:
        """Return the ends, or the members, of each side."""
        return [part._checked(self._parameters) for part in self._parts]

    def grid(self) -> np.ndarray:
        """Return the controls that a search scans, one to a row."""
        return self.table()[1 + _HEAD * self.width :].reshape(-1, self.width)

    def bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return by side the least and the largest control, and the step of a scan.

        The step is 0 where the controls are discrete.
        """
        grid = self.grid()
        if not self.sides:
            return grid.min(axis=0), grid.max(axis=0), np.zeros(self.width)
        head = self.table()[1 : 1 + _HEAD * self.width]
        lo, hi, _, count, discrete = head.reshape(_HEAD, -1)
        return lo, hi, (hi - lo) / np.maximum(count - 1, 1) * (discrete == 0)

    def expressions(self) -> list[Expr]:
        """Return the `grid` as UFL; a finite set's follows its Constants."""
        rows = self.grid().astype(object)
        if isinstance(self._set, Finite):
            for place, entry in enumerate(self.entries()):
                rows.flat[place] = entry
        values = (row.reshape(self.shape).tolist() for row in rows)
        return [ufl.as_tensor(v) if self.shape else ufl.as_ufl(v) for v in values]

    def table(self) -> np.ndarray:
        """Return the grid's length, the head's rows by side, and the grid."""
        numbers = self.numbers()
        if (key := numbers.tobytes()) not in self._last_table:
            sides, grid = np.zeros((_HEAD, self.width)), numbers
            if isinstance(self._set, Finite):
                _check_samples(len(grid) // self.width)
            else:
                sides, grid = self._sampled(self._set.intervals)
            table = np.concatenate(
                [[grid.size // self.width], sides.ravel(), grid.ravel()]
            )
            self._last_table.clear()
            self._last_table[key] = table
        return self._last_table[key]

    def _sampled(
        self, sides: tuple[Interval | Finite, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        continuous = sum(isinstance(side, Interval) for side in sides)
        parts = _PARTS[int(np.clip(continuous, 1, max(_PARTS)))]
        given = [*zip(sides, self._values(), strict=True)]
        rows = [_head(side, values, parts) for side, values in given]
        _check_samples(math.prod(int(row[3]) for row in rows))
        axes = [
            values
            if isinstance(side, Finite)
            else np.linspace(lo, hi, n, endpoint=not periodic)
            for (side, values), (lo, hi, periodic, n, _) in zip(
                given, rows, strict=True
            )
        ]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(sides))
        if self._few:
            grid = grid[np.linspace(0, len(grid) - 1, self._few).astype(int)]
        return np.array(rows, dtype=float).T, grid


def _head(
    side: Interval | Finite, values: Any, parts: int
) -> tuple[float, float, bool, int, bool]:
    if isinstance(side, Finite):
        return values.min(), values.max(), False, len(values), True
    lo, hi = values
    if lo == hi:
        return lo, hi, False, 1, False
    return lo, hi, side.periodic, (side.samples or parts) + (not side.periodic), False


def _check_samples(count: int) -> None:
    if count > MOST_SAMPLES:
        raise ValueError(
            f"`controls` has {count:,} values to try at every point, and the limit is "
            f"{MOST_SAMPLES:,}. Use fewer values, `samples` or sides, or use Feedback."
        )

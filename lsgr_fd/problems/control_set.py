"""A control set as a table for the search."""

import copy
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import ufl
from ufl.core.expr import Expr

from .controls import Finite, Interval, Players, Searchable, factors_of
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
        If given, the set is replaced by at most this many of its samples.
    parameters
        The values of its Constants.

    Attributes
    ----------
    shape, width
        The shape of a control, and its number of components.
    sides
        The `Interval` or `Finite` of each component; none if the whole set is finite.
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
        self._parts = factors_of(controls)
        self.sides: list[Finite | Interval] = []
        if not few and any(map(_is_continuous, self._parts)):
            self.sides = [s for s in self._parts for _ in np.ndindex(s._shape)]
        game = controls.sets if isinstance(controls, Players) and not few else ()
        self._players = [*map(ControlSet, game)]
        self._last_table: dict[bytes, np.ndarray] = {}

    def bind(self, parameters: Parameters) -> Self:
        """Return the set for these values of its Constants."""
        other = copy.copy(self)
        other._parameters = parameters
        return other

    @property
    def players(self) -> list["ControlSet"]:
        """The two players' sets; none unless it is a game's."""
        return [own.bind(self._parameters) for own in self._players]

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
        found, start = np.full(controls.shape, -1), 0
        rising, j = np.broadcast_to(rising, controls.shape), 0
        for side, values in zip(self._parts, self._values(), strict=True):
            rows = np.reshape(values, (len(values), -1))
            own = slice(j, j + rows.shape[1])
            gaps = abs(controls[:, None, own] - rows).sum(axis=2)
            at = gaps == gaps.min(axis=1, keepdims=True)
            if isinstance(side, Interval):
                at = (gaps <= _ROUND_OFF * abs(rows).max()) & (not side.periodic)
                at[:, 0] &= ~(at[:, 1] & rising[:, j])
            numbers = start + np.arange(rows.size).reshape(rows.shape)
            found[:, own] = np.where(
                at.any(axis=1)[:, None], numbers[at.argmax(axis=1)], -1
            )
            start, j = start + rows.size, own.stop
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
        head = self.table()[1 : 1 + _HEAD * self.width]
        lo, hi, _, count, discrete = head.reshape(_HEAD, -1)
        # A `few` samples of a continuous set are discrete too.
        is_continuous = (discrete == 0) & bool(self.sides)
        return lo, hi, (hi - lo) / np.maximum(count - 1, 1) * is_continuous

    def expressions(self) -> list[Expr]:
        """Return the `grid` as UFL. Its members and ends follow their Constants."""
        places, entries = self.places(grid := self.grid()), self.entries()
        rows = grid.astype(object)
        for at in zip(*np.nonzero(places >= 0), strict=True):
            rows[at] = entries[places[at]]
        values = (row.reshape(self.shape).tolist() for row in rows)
        return [ufl.as_tensor(v) if self.shape else ufl.as_ufl(v) for v in values]

    def table(self) -> np.ndarray:
        """Return the grid's length, the head's rows by side, and the grid."""
        if (key := self.numbers().tobytes()) not in self._last_table:
            heads, axes = zip(*self._sampled(), strict=True)
            counts = [*map(len, axes)]
            _check_samples(count := math.prod(counts))
            taken = np.linspace(0, count - 1, min(self._few or count, count))
            index = np.unravel_index(taken.astype(int), counts)
            grid = np.hstack([rows[i] for rows, i in zip(axes, index, strict=True)])
            self._last_table.clear()
            self._last_table[key] = np.concatenate(
                [[len(grid)], np.hstack(heads).ravel(), grid.ravel()]
            )
        return self._last_table[key]

    def _sampled(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each factor's columns of the head, and its samples, one to a row."""
        if self._players:
            for own in self.players:
                yield from own._sampled()
            return
        continuous = sum(map(_is_continuous, self._parts))
        parts = _PARTS[int(np.clip(continuous, 1, max(_PARTS)))]
        for side, values in zip(self._parts, self._values(), strict=True):
            rows, periodic = np.reshape(values, (len(values), -1)), False
            lo, hi = rows.min(axis=0), rows.max(axis=0)
            if isinstance(side, Interval) and _is_continuous(side):
                periodic = side.periodic and lo[0] < hi[0]
                count = (side.samples or parts) + (not periodic) if lo < hi else 1
                _check_samples(count)
                rows = np.linspace(lo, hi, count, endpoint=not periodic)
            head = lo, hi, periodic, len(rows), not _is_continuous(side)
            yield np.array(np.broadcast_arrays(*head), dtype=float), rows


def _is_continuous(side: Interval | Finite) -> bool:
    return isinstance(side, Interval) and not side._ends_only


def _check_samples(count: int) -> None:
    if count > MOST_SAMPLES:
        raise ValueError(
            f"`controls` has {count:,} values to try at every point, and the limit is "
            f"{MOST_SAMPLES:,}. Use fewer values, `samples` or sides, or use Feedback."
        )

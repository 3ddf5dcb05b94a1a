"""The values that a problem's Constants and Functions have at one moment."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, Self

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI
from pyadjoint import stop_annotating


class Snapshot:
    """Copies of the inputs' values, for work that is done later; collective.

    Values that are those of an `earlier` snapshot are shared with it.

    Attributes
    ----------
    changes
        For each array, the largest change since that one on any rank.
    size
        The most values that any rank does not share with it.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        inputs: Sequence[Constant | Function],
        earlier: Self | None = None,
    ) -> None:
        self._comm, self._parts = comm, [part for item in inputs for part in item.dat]
        self._values = [part.data_ro for part in self._parts]
        changes, size = np.zeros(len(self._parts)), 0
        for i, new in enumerate(self._values):
            if earlier and np.array_equal(old := earlier._values[i], new):
                self._values[i] = old
                continue
            self._values[i], size = np.array(new), size + new.size
            changes[i] = abs(new - old).max() if earlier else 0
        found = self._largest([*changes, size]) if earlier else np.append(changes, 0)
        self.changes, self.size = found[:-1], int(found[-1])

    def _largest(self, values: list) -> np.ndarray:
        return np.max(self._comm.allgather(values), axis=0)

    def of(self, item: Constant | Function) -> Self:
        """Return the snapshot of one of the inputs."""
        return self._some(lambda part: any(part is own for own in item.dat))

    def without(self, items: Sequence[Constant | Function]) -> Self:
        """Return the snapshot of the other inputs."""
        return self._some(
            lambda part: not any(part is own for item in items for own in item.dat)
        )

    def _some(self, wanted: Callable[[Any], bool]) -> Self:
        other, kept = copy.copy(self), [*map(wanted, self._parts)]
        other._parts, other._values = (
            [*compress(a, kept)] for a in (self._parts, self._values)
        )
        return other

    def restore(self) -> None:
        """Give the inputs these values."""
        self._write(self._values)

    @contextmanager
    def restored(self, other: Self | None = None, share: float = 0) -> Iterator[None]:
        """Give the inputs these values for a while, or a mean with other ones."""
        now = [np.array(part.data_ro) for part in self._parts]
        values = self._values
        if other and share:
            values = [
                a + share * (b - a) for a, b in zip(values, other._values, strict=True)
            ]
        try:
            self._write(values)
            with stop_annotating():
                yield
        finally:
            self._write(now)

    def _write(self, values: list[np.ndarray]) -> None:
        pairs = [*zip(self._parts, values, strict=True)]
        # A write marks the halo as stale, so all ranks must write or none.
        differs = self._largest([not np.array_equal(p.data_ro, v) for p, v in pairs])
        for (part, value), due in zip(pairs, differs, strict=True):
            if due:
                part.data[...] = value

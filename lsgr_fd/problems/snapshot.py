"""The values that a problem's Constants and Functions have at one moment."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import numpy as np
from firedrake import Constant, Function
from pyadjoint import stop_annotating


class Snapshot:
    """Copies of the inputs' values, for work that is done later.

    Values that are those of an `earlier` snapshot are shared with it.
    """

    def __init__(
        self, inputs: Sequence[Constant | Function], earlier: Self | None = None
    ) -> None:
        self._parts = [part for item in inputs for part in item.dat]
        self._values = [np.array(part.data_ro) for part in self._parts]
        self.size = 0
        for i, new in enumerate(self._values):
            if earlier and np.array_equal(earlier._values[i], new):
                self._values[i] = earlier._values[i]
            else:
                self.size += new.size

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
        for part, value in zip(self._parts, values, strict=True):
            part.data[...] = value

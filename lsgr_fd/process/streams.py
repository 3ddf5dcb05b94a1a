"""Random numbers for paths, which do not depend on how the ranks share those paths."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

# A batch has at least so many paths, and there are at most so many batches. More would
# serve more ranks, and cost a call each for every draw.
_LEAST_PATHS, _MOST_BATCHES = 500, 64


class RandomStreams:
    """Divides the paths into batches, each with its own generator; collective.

    Attributes
    ----------
    own
        This rank's paths, which are whole batches.
    """

    def __init__(self, comm: MPI.Comm, paths: int, seed: int | None) -> None:
        count = min(max(paths // _LEAST_PATHS, 1), _MOST_BATCHES)
        seeds = comm.bcast(np.random.SeedSequence(seed)).spawn(count)
        first, end = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self._generators = [*map(np.random.default_rng, seeds[first:end])]
        edges = np.arange(first, end + 1) * paths // count
        self.own, self._edges = slice(edges[0], edges[-1]), edges - edges[0]

    def draw(
        self, rows: np.ndarray, sample: Callable[[int, np.random.Generator], np.ndarray]
    ) -> np.ndarray:
        """Return a sample for each of some own paths, which are in ascending order."""
        counts = np.diff(rows.searchsorted(self._edges))
        pairs = zip(counts, self._generators, strict=True)
        parts = [sample(count, generator) for count, generator in pairs if count]
        return np.concatenate(parts or [sample(1, np.random.default_rng(0))[:0]])

    def normal(self, rows: np.ndarray, width: int = 1) -> np.ndarray:
        """Return a row of standard normal numbers for each path."""
        return self.draw(rows, lambda n, random: random.standard_normal((n, width)))

    def exponential(self, rows: np.ndarray) -> np.ndarray:
        """Return an exponential number of mean 1 for each path."""
        return self.draw(rows, lambda n, random: random.standard_exponential(n))

    def uniform(self, rows: np.ndarray) -> np.ndarray:
        """Return a number in [0, 1) for each path."""
        return self.draw(rows, lambda n, random: random.random(n))

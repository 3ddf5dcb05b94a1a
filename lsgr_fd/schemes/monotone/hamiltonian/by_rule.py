"""The upwind Hamiltonian of a `Feedback` rule."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from ..differences import NodalDifferences
from .base import Hamiltonian, HamiltonianValue, dot

# They find the derivative at which a rule's drift vanishes. 14 span the penalty on a
# forbidden direction, and the error is the square of what the rest leave.
_BISECTIONS = 32


class ByRule(Hamiltonian):
    """Godunov's Hamiltonian: the rule proposes controls, and the best upwind one wins.

    It is tried at each combination of one-sided differences, and at the sonic point
    between two of them, where its drift vanishes.
    """

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value at the best of the rule's controls."""
        penalties = differences.penalties(self.sites.node, self.sites.forbidden)
        return self._upwind(
            differences, self._best(differences, penalties)[0], penalties
        )

    def mixture(
        self, differences: NodalDifferences
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the two states whose controls are mixed, with differences and shares.

        At a sonic point the differences are ±P, the multiplier that stops the drift.
        """
        d, node = self.d, self.node
        penalties = differences.penalties(self.sites.node, self.sites.forbidden)
        _, chosen, shares = self._best(differences, penalties)
        first = differences.first_differences[node]
        ends = (first - self.sense * penalties).reshape(-1, d, 2) * [1, -1]
        sonic = (chosen[0, ..., None] != ends).all(axis=2, keepdims=True)
        duals = self.level.stencils.duals[node]
        for P, share in zip(chosen, (1 - shares, shares), strict=True):
            states = self._states(differences)
            states[:, 1 : 1 + d] = np.einsum("pk,pki->pi", P, duals)
            used = np.where(sonic, P[..., None] * [1, -1], first.reshape(ends.shape))
            yield states, used, share

    def _best(
        self, differences: NodalDifferences, penalties: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (A, b, c, f), the two P that it mixes, and the second's share."""
        d, at, node = self.d, self.evaluate, self.node
        first = differences.first_differences[node] - self.sense * penalties
        # The forward and the backward difference along each vector of the frame.
        ends = first.reshape(-1, d, 2) * [1, -1]
        duals = self.level.stencils.duals[node]
        states, of_jumps = self._states(differences), self._drift_of_jumps()

        def tried(P: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
            """Return (A, b, c, f), and b in the frame, for p = P in the frame."""
            state = states[rows].copy()
            state[:, 1 : 1 + d] = np.einsum("pk,pki->pi", P, duals[rows])
            found = at.kernel.run(at.x[rows], at.fields[rows], state)
            b = found[:, d * d : -2] + of_jumps[rows]
            return np.hstack([found, np.einsum("pki,pi->pk", duals[rows], b)])

        best = np.full((len(ends), d * d + 2 * d + 2), np.nan)
        chosen, shares = np.stack([ends[..., 0]] * 2), np.zeros(len(ends))
        merits = np.full(len(ends), -np.inf)

        def offer(
            P: np.ndarray, share: np.ndarray, found: np.ndarray, rows: np.ndarray
        ) -> None:
            A, (c, f), drift = found[:, : d * d], found.T[-d - 2 : -d], found[:, -d:]
            upwind = np.where(drift > 0, ends[rows, :, 0], ends[rows, :, 1])
            value = dot(A, states[rows, 1 + d :]) + dot(drift, upwind)
            merit = self.sense * (value - c * states[rows, 0] - f)
            wins = (merit > merits[rows]) & np.isfinite(merit)
            rows = rows[wins]
            merits[rows], best[rows] = merit[wins], found[wins]
            chosen[:, rows], shares[rows] = P[:, wins], share[wins]

        with np.errstate(all="ignore"):
            for signs in product((0, 1), repeat=d):
                P = ends[:, range(d), signs]
                offer(P[None], np.zeros(len(P)), tried(P), np.arange(len(P)))
            for k in range(d):
                P = chosen[[0, 0]]
                P[:, :, k] = ends[:, k].T
                offer(*_sonic_point(tried, P, k - d))
        return best[:, :-d], chosen, shares


def _sonic_point(tried: Any, P: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """Return two P, a share, their mixture of controls whose kth drift is 0, and rows.

    Those are the rows where the forward difference, P[0], sends the state back, and the
    backward one sends it forward. Where the rule has no value, it counts as doing so.
    """
    found = np.stack([tried(ends) for ends in P])
    ahead, behind = found[:, :, k]
    rows = np.flatnonzero(
        ~(ahead >= 0) & ~(behind <= 0) & np.isfinite(np.fmax(ahead, behind))
    )
    P, found, each = P[:, rows], found[:, rows], np.arange(len(rows))
    for _ in range(_BISECTIONS if len(rows) else 0):
        middle = (P[0] + P[1]) / 2
        there = tried(middle, rows)
        end = np.where(
            np.isnan(there[:, k]), np.isfinite(found[0, :, k]), there[:, k] > 0
        ).astype(int)
        P[end, each], found[end, each] = middle, there
    share = found[0, :, k, None] / (found[0, :, k, None] - found[1, :, k, None])
    return P, share[:, 0], found[0] + share * (found[1] - found[0]), rows

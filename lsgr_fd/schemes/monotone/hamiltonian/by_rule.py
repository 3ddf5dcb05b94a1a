"""The chain's equation for a `Feedback` rule."""

from itertools import product
from typing import Any

import numpy as np

from ..differences import NodalDifferences
from .base import Hamiltonian, HamiltonianValue, dot

# They find the slope at which a rule's drift vanishes: 14 span a forbidding toll, and
# the error is the square of what the rest leave.
_BISECTIONS = 32


class ByRule(Hamiltonian):
    """A `Feedback` rule, which proposes controls; the best upwind value wins.

    It is tried at each combination of one-sided slopes, and between two of them where
    its drift vanishes.
    """

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the equation for the best of the rule's controls."""
        d, at, penalties = (
            self.d,
            self.evaluate,
            differences.penalties(self.sites.of, self.sites.shut),
        )
        first_differences = (
            differences.first_differences[self.of] - self.sense * penalties
        )
        ends = first_differences.reshape(-1, d, 2) * [1, -1]
        states, duals = (
            self._states(differences),
            self.level.stencils.duals[self.level.own][self.of],
        )

        of_jumps = self._drift_of_jumps()

        def tried(P: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
            """Return (A, b, c, f), and b in the frame, for the slopes P along it."""
            state = states[rows].copy()
            state[:, 1 : 1 + d] = np.einsum("pk,pki->pi", P, duals[rows])
            found = at.kernel.run(at.x[rows], at.fields[rows], state)
            b = found[:, d * d : -2] + of_jumps[rows]
            return np.hstack([found, np.einsum("pki,pi->pk", duals[rows], b)])

        best, chosen = (
            np.full((len(ends), d * d + 2 * d + 2), np.nan),
            ends[..., 0].copy(),
        )
        merits, every = np.full(len(ends), -np.inf), np.arange(len(ends))

        def offer(P: np.ndarray, found: np.ndarray, rows: np.ndarray) -> None:
            A, (c, f), drift = found[:, : d * d], found.T[-d - 2 : -d], found[:, -d:]
            upwind = np.where(drift > 0, ends[rows, :, 0], ends[rows, :, 1])
            value = dot(A, states[rows, 1 + d :]) + dot(drift, upwind)
            merit = self.sense * (value - c * states[rows, 0] - f)
            wins = (merit > merits[rows]) & np.isfinite(merit)
            rows = rows[wins]
            merits[rows], best[rows], chosen[rows] = merit[wins], found[wins], P[wins]

        with np.errstate(all="ignore"):
            for senses in product((0, 1), repeat=d):
                offer(P := ends[:, range(d), senses], tried(P), every)
            for k in range(d):
                P = np.stack([chosen, chosen])
                P[:, :, k] = ends[:, k].T
                offer(*_at_a_standstill(tried, P, k - d))
            return self._moves(differences, best[:, :-d], penalties)


def _at_a_standstill(tried: Any, P: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """Return slopes, the mixture of controls there whose kth drift is 0, and the rows.

    Those are the rows where the slope ahead, P[0], sends the state back, and the slope
    behind sends it ahead. Where the rule has no value, it counts as doing so.
    """
    found = np.stack([tried(ends) for ends in P])
    ahead, behind = found[:, :, k]
    rows = np.flatnonzero(
        ~(ahead >= 0) & ~(behind <= 0) & np.isfinite(np.fmax(ahead, behind))
    )
    P, found, each = P[:, rows], found[:, rows], np.arange(len(rows))
    for _ in range(_BISECTIONS if len(rows) else 0):
        middle = tried(first_differences := (P[0] + P[1]) / 2, rows)
        end = np.where(
            np.isnan(middle[:, k]), np.isfinite(found[0, :, k]), middle[:, k] > 0
        )
        P[end.astype(int), each], found[end.astype(int), each] = (
            first_differences,
            middle,
        )
    share = found[0, :, k, None] / (found[0, :, k, None] - found[1, :, k, None])
    return P[0], found[0] + share * (found[1] - found[0]), rows

"""Stacks of small matrices."""

import numpy as np


def lowest_eigenvalue(A: np.ndarray) -> np.ndarray:
    """Return the lowest eigenvalue of each symmetric matrix."""
    # LAPACK is slow on many tiny matrices.
    if A.shape[1] == 1:
        return A[:, 0, 0]
    if A.shape[1] > 2:
        return np.linalg.eigvalsh(A)[:, 0]
    mean = (A[:, 0, 0] + A[:, 1, 1]) / 2
    return mean - np.hypot(A[:, 0, 0] - mean, A[:, 0, 1])


def cheapest_round_trips(costs: np.ndarray) -> np.ndarray:
    """Return, for each table of the costs of moves, 0 unless some cycle's is negative.

    It is Floyd and Warshall's algorithm. The diagonals are ignored.
    """
    count = costs.shape[1]
    best = np.where(np.eye(count, dtype=bool), 0, costs)
    if not (best < 0).any():
        return np.zeros(len(costs))
    # Costs that cancel as a user wrote them may not do so in binary.
    best = best + count * np.finfo(float).eps * abs(best)
    for k in range(count):
        best = np.minimum(best, best[:, :, k, None] + best[:, None, k])
    return np.einsum("pii->pi", best).min(axis=1)


def lower_roots(A: np.ndarray) -> np.ndarray:
    """Return lower triangles L with L Lᵀ = A, for semidefinite matrices."""
    L, d = np.zeros_like(A), A.shape[1]
    for j in range(d):
        rest = A[:, j:, j] - np.einsum("pik,pk->pi", L[:, j:, :j], L[:, j, :j])
        L[:, j:, j] = rest / np.sqrt(np.where(rest[:, :1] > 0, rest[:, :1], np.inf))
    return L

"""Random stochastic games on a ring of states, and their values by value iteration."""

import firedrake as fd
import numpy as np

import lsgr_fd as lsgr

STATES, MOVES, DISCOUNT = 12, 3, 0.02


class FiniteGame:
    """Each state has its own tables of noise, drift and cost, by the pair of moves."""

    def __init__(self, stops=False, comm=fd.COMM_WORLD):
        self.mesh = fd.PeriodicIntervalMesh(STATES, STATES, comm=comm)
        V = fd.TensorFunctionSpace(self.mesh, "CG", 1, shape=(MOVES, MOVES))
        self._scalars = fd.FunctionSpace(self.mesh, "CG", 1)
        x = fd.Function(self._scalars).interpolate(fd.SpatialCoordinate(self.mesh)[0])
        self.states = x.dat.data_ro.round().astype(int) % STATES
        self._tables = A, b, f = [fd.Function(V) for _ in range(3)]
        self._bound = 10 if stops else None
        moves = lsgr.Finite(np.eye(MOVES))
        self.problem = lsgr.Isaacs(
            lambda x, i, j: fd.dot(i, A * j),
            lambda x, i, j: [fd.dot(i, b * j)],
            DISCOUNT,
            lambda x, i, j: fd.dot(i, f * j),
            (moves, moves),
            lower_obstacle=self._bound and -self._bound,
            upper_obstacle=self._bound,
        )

    def draw(self, seed):
        """Give the problem new tables, and return its value at this rank's nodes."""
        random = np.random.default_rng(seed)
        A, b, f = random.normal(size=(3, STATES, MOVES, MOVES))
        A, f = A**2 / 100, f - np.median(f.max(axis=2).min(axis=1))
        for table, values in zip(self._tables, (A, b, f), strict=True):
            table.dat.data[:] = values[self.states]
        right, left = A + b.clip(0), A - b.clip(None, 0)
        u, change, bound = np.zeros((STATES, 1, 1)), 1, self._bound or np.inf
        while change > 1e-11:
            moved = right * np.roll(u, -1) + left * np.roll(u, 1) - f
            new = (moved / (right + left + DISCOUNT)).min(axis=2).max(axis=1)
            new = new.clip(-bound, bound).reshape(u.shape)
            u, change = new, abs(new - u).max()
        return u.ravel()[self.states]

"""The transposed derivatives of one regime's rows in the chain."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..chains.sums import Differences
from ..geometry.points import Points
from ..problems.implicit import ImplicitStep
from ..schemes.monotone.policy import Policy
from ..schemes.monotone.rungs import Rungs
from .data import Term
from .gradient import given_values


def _transposed(parts: Differences, loads: np.ndarray) -> np.ndarray:
    own = np.bincount(parts.node, parts.totals * loads, parts.weights.shape[1])
    return parts.weights.T @ loads - own


def _own_parts(
    comm: MPI.Comm, rows: np.ndarray, places: list[Points]
) -> Iterator[np.ndarray]:
    """Yield this rank's rows for each set of points, given those of all ranks."""
    for points in places:
        counts = comm.allgather(len(points.x))
        yield rows[sum(counts[: comm.rank]) :][: len(points.x)]
        rows = rows[sum(counts) :]


class Transposed:
    """A policy, with a functional's derivatives by g. Every method is collective.

    y stands for the adjoint state at this rank's nodes.
    """

    def __init__(self, rungs: Rungs, at: Policy, by_g: np.ndarray) -> None:
        self._rungs, self._at, level = rungs, at, at.chain.level
        by_P = np.einsum("pi,pki->pk", by_g, level.stencils.duals[level.own])
        self._by_slopes = (by_P[..., None] * at.jets.shares()).reshape(
            at.jets.slopes.shape
        )

    def through_g(self) -> np.ndarray:
        """Return the functional's derivative by u, through g."""
        return self._through_corrections(self._by_slopes, None, whole=True)

    def corrections(self, y: np.ndarray) -> np.ndarray:
        """Return the part of y times the rows' derivative that the matrix lacks."""
        at, actions = self._at, self._at.chain.actions
        plain = actions and actions.kernels.pushes_are_plain
        loads = (
            -self._seeds(y)[:, None] * (at.waiting if plain else at.rows.moves).rates
        )
        on_slopes, on_bends = np.split(loads, [self._by_slopes.shape[1]], 1)
        return self._through_corrections(on_slopes, on_bends, whole=False)

    def _seeds(self, y: np.ndarray) -> np.ndarray:
        """Return the functional's derivatives by the equation's value at each node."""
        return y * self._at.rows.free / self._at.rows.scale

    def _elsewhere(self) -> np.ndarray:
        """Return the terms of the links and the actions, for the data as they are."""
        at, values = self._at, np.zeros(len(self._by_slopes))
        links, actions = self._rungs.moves_on(at.chain.level, 0, at.chain.links)
        if links:
            values += (at.waiting.links * links(at.everyone)).sum(axis=1)
        if actions and at.acts:
            values += at.acts[1] * actions.gains(at.acts[0], at.everyone, at.jets)
        return values[:, None]

    def _everywhere(self, loads: np.ndarray) -> np.ndarray:
        """Return loads on this rank's slopes, with zeros on those of the others."""
        level = self._at.chain.level
        result = np.zeros((len(level.nodes), loads.shape[1]))
        result[level.own] = loads
        return result.ravel()

    def _through_corrections(
        self, on_slopes: np.ndarray, on_bends: np.ndarray | None, whole: bool
    ) -> np.ndarray:
        """Return the derivative by u of loads times the differences.

        Unless it is to be `whole`, it leaves out the part with fixed corrections.
        """
        at, jets = self._at, self._at.jets
        level = at.chain.level
        stencils = at.chain.level.stencils
        excesses = at.chain.excesses
        follows = jets.follows
        direct = np.where(follows, 1, jets.factors) - (not whole) * jets.factors
        result = _transposed(stencils.slopes, self._everywhere(on_slopes * direct))
        if whole:
            _, k, node = at.chain.exits
            given = stencils.slopes.exits.T @ self._everywhere(on_slopes)
            result -= np.bincount(node, k * given, len(result))
        pairs = [(excesses.of_slopes, self._everywhere(on_slopes * follows))]
        if on_bends is not None and on_bends.shape[1]:
            pairs.append((excesses.of_bends(at.directions), on_bends.ravel()))
        for excess, loads in pairs if at.lagged is not None else ():
            if excess:
                H = excess.transposed(jets.curvature(excess.mixed), np.ptp(at.u), loads)
                result -= stencils.curvature(excess.mixed).transposed(H)
        return level.comm.allreduce(result)[level.own]

    def terms(self, y: np.ndarray) -> list[Term]:
        """Return the values that read the data, with the slopes of J by them."""
        at, rungs, elements = self._at, self._rungs, self._rungs.elements
        sites, points = at.chain.hamiltonian.sites, rungs.survey.points
        seeds = np.zeros((len(points.x), 1))
        seeds[sites.rows, 0] = self._seeds(y)[sites.of] * at.at_sites[1]
        terms = [Term([points], self._at_sites, seeds), *self._of_walls(y)]
        if isinstance(rungs.equation, ImplicitStep):
            past = rungs.equation.derivative
            kernel = rungs.model.kernels.data([past.history, past.last], "initial")
            seeds = at.paces * self._seeds(y)[:, None]
            terms.append(Term([elements.nodes], partial(kernel, elements.nodes), seeds))
        if at.chain.links or at.acts:
            terms.append(
                Term([elements.nodes], self._elsewhere, self._seeds(y)[:, None])
            )
        touches = at.rows.contact[:, None] == [-1, 1]
        cuts = at.chain.level.stencils.cuts
        held = ~at.rows.free & (cuts.held[at.chain.level.own] < 0 if cuts else True)
        return terms + given_values(rungs, touches, (y * held)[:, None])

    def _of_targets(self, y: np.ndarray, on_ends: np.ndarray) -> Iterator[Term]:
        level, aims = self._at.chain.level, self._rungs.aims
        if not (aims and (cuts := level.stencils.cuts)):
            return
        held, size = cuts.held[level.own], len(aims.values)
        seeds = level.comm.allreduce(
            np.bincount(held[held >= 0], y[held >= 0], size) + 0.0
        )
        seeds += np.bincount(cuts.entries, on_ends, size)
        parts = _own_parts(
            level.comm, seeds[:, None], [read.points for read in aims.readers]
        )
        for read, part in zip(aims.readers, parts, strict=True):
            yield Term([read.points], partial(read.kernel, read.points), part)

    def _at_sites(self) -> np.ndarray:
        rungs, old = self._rungs, self._at.chain.hamiltonian
        points = rungs.survey.points
        new = type(old)(rungs.kernels, rungs.evaluators(), old.level, old.sites, old)
        values = np.zeros((len(points.x), 1))
        with np.errstate(all="ignore"):
            values[old.sites.rows, 0] = np.nan_to_num(new.linked(self._at.jets).value)
        return values

    def _of_walls(self, y: np.ndarray) -> list[Term]:
        at, rungs = self._at, self._rungs
        stencils = at.chain.level.stencils
        comm = at.chain.level.comm
        count = self._by_slopes.shape[1]
        loads = self._seeds(y)[:, None] * at.rows.moves.rates
        on_exits = stencils.slopes.exits.T @ self._everywhere(
            loads[:, :count] + self._by_slopes
        )
        if loads.shape[1] > count:
            on_exits += at.directions.bends.exits.T @ loads[:, count:].ravel()
        on_exits, on_ends = np.split(
            comm.allreduce(on_exits), stencils.frames.exits.shape[:1]
        )
        by_q = stencils.frames.exits.T @ on_exits
        terms = [*self._of_targets(y, on_ends)]
        seeds = np.column_stack([by_q, -by_q * at.u[rungs.walls.node]])
        places = rungs.walls.points
        for side, points, own in zip(
            rungs.boundary.sides, places, _own_parts(comm, seeds, places), strict=True
        ):
            if side.patch.given.kind in ("neumann", "robin"):
                data: Any = side.patch.given.values[:2]
                terms.append(
                    Term(
                        [points], partial(side.data, data, points), own[:, : len(data)]
                    )
                )
        return terms

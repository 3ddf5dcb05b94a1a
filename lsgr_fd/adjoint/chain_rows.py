"""The transposed derivatives of one regime's rows in the chain."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..geometry.points import Points
from ..problems.implicit import ImplicitStep
from ..schemes.monotone.regime_levels import RegimeLevels
from ..schemes.monotone.rows import RegimeIterate
from ..schemes.monotone.sites import beside
from ..stencils.truncation import TruncationTerm
from ..support.halos import Numbering
from ..support.parallel import anywhere, range_of
from .galerkin import dirichlet_terms, obstacle_terms
from .hamiltonian import hamiltonian_terms
from .moves import move_terms
from .terms import Term, Terms


def _own_parts(
    comm: MPI.Comm, rows: np.ndarray, places: list[Points]
) -> Iterator[np.ndarray]:
    """Yield this rank's rows for each set of points, given those of all ranks."""
    for points in places:
        counts = comm.allgather(len(points.x))
        yield rows[sum(counts[: comm.rank]) :][: len(points.x)]
        rows = rows[sum(counts) :]


def through_differences(
    at: RegimeIterate,
    on_first: np.ndarray,
    on_second: np.ndarray | None,
    whole: bool,
) -> np.ndarray:
    """Return the derivative by u of loads times the differences.

    Unless it is to be `whole`, it leaves out the part with fixed corrections.
    """
    differences, level = at.differences, at.chain.level
    first = level.stencils.first_differences
    corrected, factors = differences.fully_corrected, differences.factors
    direct = np.where(corrected, 1, factors) - (not whole) * factors
    result = first.transposed((on_first * direct).ravel())
    if whole:
        _, k, node = at.chain.exits
        given = first.exits.T @ on_first.ravel()
        result -= np.bincount(node, k * given, len(result))
    pairs: list[tuple[TruncationTerm | None, np.ndarray]]
    pairs = [(level.stencils.truncation, (on_first * corrected).ravel())]
    if on_second is not None and on_second.shape[1]:
        pairs += [(at.directions.truncation, on_second.ravel())]
    for term, loads in pairs:
        if term and at.deferred is not None:
            spread = range_of(level.comm, at.u)
            H = term.transposed(differences.curvature(term.mixed), spread, loads)
            result -= level.stencils.curvature(term.mixed).transposed(H)
    return result


class RegimeAdjoint:
    """One regime's rows R at a solution. Every method is collective.

    y is the adjoint state at this rank's nodes, and `by_g` is ∂J/∂g there.
    """

    def __init__(
        self, levels: RegimeLevels, at: RegimeIterate, by_g: np.ndarray
    ) -> None:
        if levels.unattained:
            raise NotImplementedError(
                "There is no derivative where u leaves `dirichlet`. Give data that are "
                "convex along each side."
            )
        self._levels, self._at, level = levels, at, at.chain.level
        by_P = np.einsum("pi,pki->pk", by_g, level.stencils.duals)
        self._by_first = (by_P[..., None] * at.differences.shares()).reshape(
            at.differences.first_differences.shape
        )

    def through_g(self) -> np.ndarray:
        """Return the functional's derivative by u, through g."""
        return through_differences(self._at, self._by_first, None, whole=True)

    def corrections(self, y: np.ndarray) -> np.ndarray:
        """Return the part of y times the rows' derivative that the matrix lacks."""
        at, actions = self._at, self._at.chain.actions
        plain = actions and actions.kernels.pushes_are_plain
        loads = (
            -self._seeds(y)[:, None]
            * (at.continuation if plain else at.rows.hamiltonian).rates
        )
        on_first, on_second = np.split(loads, [self._by_first.shape[1]], 1)
        found = through_differences(self._at, on_first, on_second, whole=False)
        return found + self._through_share(y)[:, 0]

    def _through_share(self, y: np.ndarray) -> np.ndarray:
        """Return the derivatives of y·R through BDF2's weight, by u and the past."""
        at, chain = self._at, self._at.chain
        if at.deferred is None or not chain.data.time_shifts.any():
            return np.zeros((len(y), 4))
        loads = self._seeds(y) * at.time_shifts.all(axis=1)
        return chain.data.through_share(at.u, loads)

    def _seeds(self, y: np.ndarray) -> np.ndarray:
        """Return J's derivative by the Hamiltonian's value at each node."""
        return y * self._at.rows.free / self._at.rows.scale

    def terms(self, y: np.ndarray) -> Terms:
        """Yield the terms of J."""
        at, levels, seeds = self._at, self._levels, self._seeds(y)[:, None]
        kernels, nodes = levels.model.kernels, levels.elements.nodes
        yield from hamiltonian_terms(levels, at, seeds[:, 0])
        yield from move_terms(levels, at, seeds)
        yield from self._of_reflecting_sides(y)
        if isinstance(equation := levels.equation, ImplicitStep):
            _, history, _, last, expected = equation.derivative
            by_past = -self._through_share(y)[:, 1:]
            by_past[:, :2] += at.time_shifts * seeds
            yield Term(
                kernels.data([history, last, expected], "initial"), nodes, by_past
            )
        embedded = at.chain.level.stencils.embedded
        prescribed = ~at.rows.free & (embedded.prescribed < 0 if embedded else True)
        yield from dirichlet_terms(
            levels.boundary, reactions := (y * prescribed)[:, None]
        )
        yield from self._of_obstacles(reactions * (at.rows.contact[:, None] == [-1, 1]))

    def _of_obstacles(self, seeds: np.ndarray) -> Terms:
        """Yield their terms. Where one jumps, the chain has read it beside the node."""
        levels, chain = self._levels, self._at.chain
        if levels.obstacles is None or chain.data.obstacles is None:
            return
        read, kernels = chain.data.obstacles, levels.model.kernels
        at_node = read == levels.obstacles.values
        yield from obstacle_terms(kernels, levels.elements.nodes, seeds * at_node)
        if anywhere(chain.level.comm, ~at_node):
            points = beside(levels.elements, chain.level)
            around = levels.obstacles.read(points).reshape(-1, 2**levels.elements.d, 2)
            same = (around == read[:, None]) & ~at_node[:, None]
            shares = same / np.maximum(same.sum(axis=1, keepdims=True), 1)
            yield from obstacle_terms(
                kernels, points, (shares * seeds[:, None]).reshape(-1, 2)
            )

    def _of_targets(self, y: np.ndarray, on_ends: np.ndarray) -> Terms:
        """Yield their terms, given J's derivatives by the values at their edges."""
        level, target_data = self._at.chain.level, self._levels.target_data
        if not (target_data and (embedded := level.stencils.embedded)):
            return
        inside = embedded.prescribed >= 0
        table = Numbering(level.comm, len(target_data.values))
        seeds = table.summed(embedded.prescribed[inside], y[inside])
        seeds += table.summed(embedded.entries, on_ends)
        for read in target_data.readers:
            part, seeds = seeds[: len(read.points.x), None], seeds[len(read.points.x) :]
            yield Term(read.kernel, read.points, part)

    def _of_reflecting_sides(self, y: np.ndarray) -> Terms:
        """Yield the terms of q and k in ∂u/∂n = q − ku, and of the targets' values."""
        at, levels = self._at, self._levels
        stencils, comm = at.chain.level.stencils, at.chain.level.comm
        count = self._by_first.shape[1]
        loads = self._seeds(y)[:, None] * at.rows.hamiltonian.rates
        on_exits = (
            stencils.first_differences.exits.T
            @ (loads[:, :count] + self._by_first).ravel()
        )
        if loads.shape[1] > count:
            on_exits += (
                at.directions.second_differences.exits.T @ loads[:, count:].ravel()
            )
        on_exits, on_ends = np.split(on_exits, stencils.frames.exits.shape[:1])
        by_q = comm.allreduce(stencils.frames.exits.T @ on_exits)
        yield from self._of_targets(y, on_ends)
        u = at.chain.level.numbering.read(at.u, levels.boundary_nodes.node)
        seeds = np.column_stack([by_q, -by_q * u])
        places = levels.boundary_nodes.points
        for side, points, own in zip(
            levels.boundary.sides, places, _own_parts(comm, seeds, places), strict=True
        ):
            if side.patch.given.kind in ("neumann", "robin"):
                kernel = side.kernels.data(
                    data := side.patch.given.values[:2], side.patch.given.kind
                )
                yield Term(kernel, points, own[:, : len(data)])

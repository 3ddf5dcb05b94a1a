"""The intervention operator Mu(x) = sup over sizes z of u(to(x, z)) − cost(x, z).

As for the controls, a scan over a grid of sizes finds the local maxima, and a pattern
search refines each that could win. Each node has a grid of its own, whose landings are
about a cell apart inside the mesh. The search runs on all nodes at once, since the
Dirichlet data beyond the mesh are read collectively.
"""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from ...problems.control_set import ControlSet
from ...problems.coupling.links import Action
from ...stencils.node_set import NodeSet
from ...support.halos import Halo
from ...support.parallel import anywhere, largest, refuse
from ..monotone.levels import GridLevel
from ..sides.boundary import Boundary
from .formulas import NodalFormula
from .landings import Landings, LocatedLandings
from .links import check_room
from .potentials import potential_curvature

# The scan is coarser than the mesh if it would otherwise have more landings than the
# first number, at all nodes together; they take about a second to find. But it keeps 4
# times the set's samples along each axis, up to the second number.
_LANDINGS = 1_500_000, 10_000_000
# Landings are found so many at a time, since each takes some 200 bytes meanwhile.
_BATCH = 100_000
# The scan reaches this part of the domain beyond it, to bracket a landing on a side.
_MARGIN = 0.1
# To find the sizes that land in the mesh, each pass subdivides them into so many parts.
# So the passes resolve an interval that is 16¹⁰ = 10¹² times too wide.
_PARTS, _PASSES = 16, 10
# That is done along one axis at a time, at so many values of each other component.
_PROBES = 3
# Off a grid, the nodes are counted in so many bins to a mean spacing, to see a grading.
_BINS = 100
# At most so many maxima are refined at a node; more are ties, as on a plateau.
_PEAKS = 4
# The pattern search halves its step so often, to 1/4000 of a cell.
_HALVINGS = 12
# A landing is at its own node if the other nodes' weight is below this. Dividing by
# that weight then leaves ten digits.
_STAYS = 1e-6
# Such an impulse is refused if it earns this part of the median reward of those that
# move; less may be the fair price of so short a move.
_PAYS = 1e-4
# The cost's curvature is the median over so many sizes, so that a kink cannot spoil it.
_SAMPLES = 5
# With a fixed cost, no chain of more than two or three impulses gains. If one of so
# many still gains this part of their value, a round trip is taken to pay.
_CHAIN, _GAINS = 6, 1e-10


class TrialSizes(NamedTuple):
    """Sizes z, whose gains are Σ weights (u[ends] − u(x)) − exits u(x) + offset.

    Attributes
    ----------
    ends, weights
        Linear interpolation at the landing, without the weight of x itself.
    exits, leaving
        Whether it is beyond a Dirichlet side; and the probability that it is not x.
    offset
        The Dirichlet value there, if any, less the sense times the cost and any fee for
        the interpolation.
    """

    sizes: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    exits: np.ndarray
    leaving: np.ndarray
    offset: np.ndarray

    def at(self, *index: np.ndarray | int | slice) -> Self:
        """Return some of them."""
        return type(self)(*(part[index] for part in self))

    def gains(self, there: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return u(to) − u(x) net of the cost, given u at the `ends` and at x."""
        changes = np.einsum("...k,...k", self.weights, there - own[..., None])
        return changes - self.exits * own + self.offset

    def repeated(self) -> Self:
        """Return them as repeated until the state leaves its node; NaN if it cannot.

        That divides each gain by `leaving`, and does not change the solution. But
        without it and without a fixed cost, the size 0 would gain 0 at every u, and
        make each supersolution a root of the scheme.
        """
        leaves = self.leaving > _STAYS
        times = leaves / np.maximum(self.leaving, _STAYS)
        return self._replace(
            weights=self.weights * times[..., None],
            offset=np.where(leaves, self.offset, np.nan) * times,
        )


class ImpulseSearch:
    """The search for one impulse's best size at a level's own nodes; collective.

    The scan of an `earlier` search is used again if the sizes, landings and costs are
    the same, as from one step in time to the next.

    Attributes
    ----------
    is_new
        Whether there was none such.
    """

    def __init__(
        self,
        action: Action,
        formula: NodalFormula,
        level: GridLevel,
        landings: Landings,
        boundary: Boundary,
        earlier: Self | None,
    ) -> None:
        assert action.sizes
        self._action, self._formula, self._level = action, formula, level
        self._landings, self._boundary = landings, boundary
        self._set = ControlSet(action.sizes.searched, None, formula.kernel.parameters)
        self._node_set = level.stencils.node_set
        self._nodes = level.numbering.numbers
        self.width, self._grid = self._set.width, self._set.grid()
        kept = earlier if earlier and self._is_the_same_as(earlier) else None
        self._curvature: Any = kept._curvature if kept else None
        self.is_new = not kept
        self._scan: TrialSizes | None = (
            self._renewed(kept._scan) if kept and kept._scan else None
        )
        self._last: Any = kept._last if kept else None
        self._ends: Any = kept._ends if kept else None

    def _is_the_same_as(self, earlier: Self) -> bool:
        same_set = np.array_equal(self._grid, earlier._grid)
        changed = self._formula.differs_from(earlier._formula) or not same_set
        return not anywhere(self._level.comm, changed)

    @cached_property
    def _coarse_sizes(self) -> np.ndarray:
        sizes = self._sizes(is_fine=False)
        return sizes.reshape(len(sizes), np.prod(sizes.shape[1:-1]), self.width)

    def has_rewards(self) -> bool:
        """Return whether the cost is negative for some size and node."""
        costs = self._formula(self._coarse_sizes)[..., 0]
        return anywhere(self._level.comm, costs < 0)

    def curvature(self, formula: NodalFormula | None = None) -> np.ndarray:
        """Return the `potential_curvature` of its cost, or of that with other data."""
        sizes, free = self._coarse_sizes, self._set.bounds()[2] != 0
        some = np.linspace(0, sizes.shape[1], _SAMPLES + 2)[1:-1].astype(int)
        formula, stencils = formula or self._formula, self._level.stencils
        return potential_curvature(formula, stencils, sizes[:, np.unique(some)], free)

    def charge(self, curvature: np.ndarray) -> None:
        """Add to each cost what interpolating a u of this curvature could gain."""
        if anywhere(self._level.comm, curvature):
            self._curvature, self._scan = curvature, None

    @property
    def is_charged(self) -> bool:
        """Whether the costs have `fees`."""
        return self._curvature is not None

    def improvement(self, u: np.ndarray) -> np.ndarray:
        """Return what the best size would add to u, or 0 if none is worth taking."""
        sense, last = self._action.sense, self._last
        best, self._last = self.best(u).repeated(), last
        gains = best.gains(self._level.numbering.read(u, best.ends), u)
        return sense * np.fmax(sense * gains, 0)

    def charged(self, landed: LocatedLandings) -> tuple[np.ndarray, ...]:
        """Return the node of most curvature round each landing, and that curvature.

        Also return the variance that the interpolation adds.
        """
        table = np.column_stack([self._curvature, self._node_set.x])
        there = self._level.numbering.read(table, landed.ends)
        offsets = self._node_set.wrapped(there[..., 1:] - landed.stops[:, None])
        variance = (landed.weights * self._node_set.length(offsets) ** 2).sum(axis=1)
        most = np.arange(len(there)), there[..., 0].argmax(axis=1)
        return landed.ends[most], there[..., 0][most], variance

    def fees(self, landed: LocatedLandings) -> np.ndarray:
        """Return the charges for the interpolation: twice its bound, for a margin."""
        if not self.is_charged:
            return np.zeros(len(landed.y))
        _, curvature, variance = self.charged(landed)
        return curvature * variance

    def tried(self, sizes: np.ndarray, rows: Any = slice(None)) -> TrialSizes:
        """Return the trials of sizes by (row, trial, component), at these nodes."""
        formula, d = self._formula.of_nodes(rows), self._node_set.d
        values = formula(sizes)
        cost, y = values[..., 0], values[..., 1 : 1 + d]
        defined = np.isfinite(cost + y.sum(axis=2))
        y = np.where(defined[..., None], y, formula.x[:, None])
        landed = self._landings(y.reshape(-1, d))
        ends = landed.ends.reshape(*cost.shape, d + 1)
        weights = landed.weights.reshape(ends.shape)
        weights = weights * (ends != self._nodes[rows, None, None])
        exits = landed.side.reshape(cost.shape) >= 0
        given = landed.given(self._boundary).reshape(cost.shape)
        cost = cost + self.fees(landed).reshape(cost.shape)
        offset = given - self._action.sense * np.where(defined, cost, np.nan)
        return TrialSizes(
            sizes, ends, weights, exits, weights.sum(axis=2) + exits, offset
        )

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        return _cell_lines(self._node_set)

    def _cells_crossed(
        self, knots: np.ndarray, k: int, probes: np.ndarray
    ) -> np.ndarray:
        """Return how many cells the landing has crossed, at each knot of zₖ."""
        steps = np.zeros(knots.shape)
        for probe in probes:
            sizes = np.tile(probe, (*knots.shape, 1))
            sizes[..., k] = knots
            landings = np.moveaxis(self._formula(sizes)[..., 1:], 2, 0)
            for y, line in zip(landings, self._lines, strict=False):
                cells = np.interp(y, line, range(len(line)))
                steps[:, 1:] = np.fmax(steps[:, 1:], abs(np.diff(cells)))
        return steps.cumsum(axis=1)

    def _knots(self, k: int, axes: list[np.ndarray], most: int) -> np.ndarray:
        """Return at most so many values of zₖ to scan, at each node.

        `axes` has the set's own samples of each component. The knots equidistribute the
        count of those plus the count of the cells that the landing crosses.
        """
        comm, axis = self._level.comm, axes[k]
        others = [
            a[np.linspace(0, len(a) - 1, 1 if a is axis else _PROBES).astype(int)]
            for a in axes
        ]
        probes = np.unique([*product(*others)], axis=0)
        knots = np.tile(axis, (len(self._nodes), 1))
        crossed = self._cells_crossed(knots, k, probes)
        for _ in range(_PASSES):
            allowed = np.maximum(2 * crossed[:, -1:] / _PARTS, 1)
            if not anywhere(comm, np.diff(crossed) > allowed):
                break
            knots = np.sort(
                np.hstack([knots, _equidistributed(knots, crossed, _PARTS)])
            )
            crossed = self._cells_crossed(knots, k, probes)
        cells = largest(comm, crossed[:, -1])
        count = max(min(len(axis) + int(cells), most), len(axis))
        parts = np.interp(knots, axis, range(len(axis)))
        shares = crossed / np.maximum(crossed[:, -1:], 1)
        return _equidistributed(knots, parts + cells * shares, count - 1)

    def _renewed(self, scan: TrialSizes) -> TrialSizes:
        """Return an earlier scan with the present Dirichlet data."""
        beyond, offset = np.nonzero(scan.exits), scan.offset.copy()
        offset[beyond] = self.tried(scan.sizes[beyond][:, None], beyond[0]).offset[:, 0]
        return scan._replace(offset=offset)

    def _sizes(self, is_fine: bool) -> np.ndarray:
        """Return those to scan, by (node, knot of each continuous component, the rest).

        Unless it `is_fine`, there are only as many as the set's own samples.
        """
        grid, count = self._grid, len(self._nodes)
        axes = [np.unique(column) for column in grid.T]
        continuous = np.flatnonzero(self._set.bounds()[2]).tolist()
        choices = np.unique(np.delete(grid, continuous, axis=1), axis=0)
        room = np.divide(_LANDINGS, self._level.numbering.size * len(choices))
        room **= 1 / max(len(continuous), 1)
        knots = [
            self._knots(k, axes, is_fine * int(np.clip(4 * len(axes[k]), *room)))
            for k in continuous
        ]
        shape = (count, *(k.shape[1] for k in knots), len(choices))
        d = self._level.stencils.node_set.d
        check_room(self._level.comm, d, self._action.name, int(np.prod(shape)))
        sizes = np.empty((*shape, self.width))
        sizes[..., np.delete(range(self.width), continuous)] = choices
        for place, (component, values) in enumerate(
            zip(continuous, knots, strict=True), 1
        ):
            np.moveaxis(sizes[..., component], (0, place), (-2, -1))[:] = values
        return sizes

    def _scanned(self) -> TrialSizes:
        """Return the trials of all the `_sizes`, in their shape."""
        sizes = self._sizes(is_fine=True)
        shape, count = sizes.shape[:-1], len(sizes)
        sizes = sizes.reshape(count, np.prod(shape[1:]), self.width)
        batches = 1 + self._level.numbering.size * sizes.shape[1] // _BATCH
        found = [
            self.tried(sizes[r], r) for r in np.array_split(np.arange(count), batches)
        ]
        scan = TrialSizes(*map(np.concatenate, zip(*found, strict=True)))
        self._check(scan)
        return TrialSizes(*(part.reshape(shape + part.shape[2:]) for part in scan))

    def _check(self, scan: TrialSizes) -> None:
        """Refuse an impulse that is nowhere defined, or pays without moving."""
        comm, x, name = self._level.comm, self._formula.x, self._action.name
        refuse(
            comm,
            np.isnan(scan.offset).all(axis=1),
            x,
            f"`{name}` is NaN or infinite at {{}} for every size. Give finite values.",
        )
        rewards = self._action.sense * np.nan_to_num(scan.offset)
        stays = scan.leaving <= _STAYS
        moves = np.ma.array(abs(rewards), mask=stays | scan.exits)
        usual = np.ma.median(moves, axis=1).filled(0)
        refuse(
            comm,
            (stays & (rewards > _PAYS * usual[:, None])).any(axis=1),
            x,
            f"`{name}` pays at {{}} and leaves the state where it is, so the value is "
            "infinite. Limit its sizes there, or give that side `dirichlet` data.",
        )

    def best(self, u: np.ndarray, repeated: bool = True) -> TrialSizes:
        """Return the best size at each node; see `TrialSizes.repeated`."""
        scan = self._scan = self._scan or self._scanned()
        numbering = self._level.numbering
        self._ends = self._ends or Halo(numbering, scan.ends)

        def merits(trials: TrialSizes, rows: Any) -> np.ndarray:
            ends = self._ends if trials is scan else Halo(numbering, trials.ends)
            own = u[rows].reshape(-1, *[1] * (trials.offset.ndim - 1))
            gains = (trials.repeated() if repeated else trials).gains(ends.read(u), own)
            return np.fmax(self._action.sense * gains, -np.inf)

        peaks = _peaks(merits(scan, slice(None)))
        rows, found = peaks[0], scan.at(*peaks)
        below, above = (_to_neighbours(scan.sizes, peaks, step) for step in (-1, 1))
        # The pattern starts with the size so far, so that it wins a tie.
        signs = [(0, -1, 1) if step else (0,) for step in self._set.bounds()[2]]
        pattern = np.array([*product(*signs)])
        for _ in range(_HALVINGS if len(pattern) > 1 else 0):
            below, above = below / 2, above / 2
            steps = np.where(pattern < 0, below[:, None], pattern * above[:, None])
            trials = self.tried(found.sizes[:, None] + steps, rows)
            top = merits(trials, rows).argmax(axis=1)
            found, sign = trials.at(np.arange(len(rows)), top), pattern[top]
            # The last best size becomes one end of the bracket.
            below = np.where(sign > 0, -above, below)
            above = np.where(sign < 0, -below, above)
        if self._last is not None:
            # Howard's iteration needs a policy that is no worse than the last, even if
            # the scan misses a narrow peak.
            last = self.tried(self._last[:, None]).at(slice(None), 0)
            found = TrialSizes(*map(np.concatenate, zip(found, last, strict=True)))
            rows = np.append(rows, np.arange(len(self._nodes)))
        order = np.lexsort((-merits(found, rows), rows))
        found = found.at(order[np.unique(rows[order], return_index=True)[1]])
        if repeated:
            self._last = found.sizes
        return found


def keep_round_trips_fair(searches: list[ImpulseSearch], level: GridLevel) -> None:
    """Charge for the interpolation at the landings, if a round trip may gain by it.

    None does if no cost is negative, or if the value of acting alone is finite. That is
    found as Bellman and Ford find a negative cycle. It is collective.
    """
    if not (any(s.is_new for s in searches) and any(s.has_rewards() for s in searches)):
        return
    curvatures = [search.curvature() for search in searches]
    if not anywhere(level.comm, curvatures):
        return
    value = np.zeros(level.numbering.count)
    for _ in range(_CHAIN):
        before = value
        for search in searches:
            value = value + search.improvement(value)
        if largest(level.comm, abs(value - before)) <= _GAINS * largest(
            level.comm, abs(value)
        ):
            return
    for search, curvature in zip(searches, curvatures, strict=True):
        search.charge(curvature)


def _to_neighbours(
    sizes: np.ndarray, peaks: tuple[np.ndarray, ...], step: int
) -> np.ndarray:
    """Return each component's change from the peaks to the next knots on one side."""
    beside = [
        np.clip(index + step, 0, count - 1)
        for index, count in zip(peaks[1:-1], sizes.shape[1:-2], strict=True)
    ]
    return sizes[peaks[0], *beside, peaks[-1]] - sizes[peaks]


def _quantiles(node_set: NodeSet, k: int) -> np.ndarray:
    """Return those of the nodes' kth coordinate, about a spacing apart; collective."""
    parts, low = round(1 / node_set.spacing), node_set.low[k]
    ends = low, low + node_set.units[k]
    counts, edges = np.histogram(node_set.x[:, k].clip(*ends), _BINS * parts, ends)
    below = np.append(0, node_set.comm.allreduce(counts).cumsum())
    return np.interp(np.linspace(0, below[-1], parts + 1), below, edges)


def _cell_lines(node_set: NodeSet) -> list[np.ndarray]:
    """Return coordinates that are about a cell apart along each axis, with margins."""
    grid, found = node_set.grid, []
    lines = grid.lines if grid else [_quantiles(node_set, k) for k in range(node_set.d)]
    for line, unit, period in zip(lines, node_set.units, node_set.periods, strict=True):
        count = len(line) if period else int(_MARGIN * len(line)) + 1
        margin = unit / len(line) * np.arange(1, count + 1)
        found.append(np.concatenate([line[0] - margin[::-1], line, line[-1] + margin]))
    return found


def _equidistributed(knots: np.ndarray, measure: np.ndarray, parts: int) -> np.ndarray:
    """Return, for each row, the ends of parts over which a measure rises equally."""
    levels = np.linspace(0, measure[:, -1], parts + 1, axis=1)
    return np.reshape([*map(np.interp, levels, measure, knots)], levels.shape)


def _peaks(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the indices of each node's local maxima that could be its highest.

    A concave peak rises between the samples by less than it drops to its neighbours.
    """
    is_peak, lowest = np.ones(values.shape, bool), values.copy()
    for axis in range(1, values.ndim - 1):
        v, peak, low = (np.moveaxis(a, axis, 0) for a in (values, is_peak, lowest))
        peak[1:] &= v[1:] > v[:-1]
        peak[:-1] &= v[:-1] >= v[1:]
        low[1:] = np.minimum(low[1:], v[:-1])
        low[:-1] = np.minimum(low[:-1], v[1:])
    top = values.max(axis=tuple(range(1, values.ndim)), keepdims=True)
    with np.errstate(invalid="ignore"):
        index = np.nonzero(is_peak & ~(2 * values - lowest < top))
    order = np.lexsort((-values[index], index[0]))
    rank = np.arange(len(order)) - np.searchsorted(index[0], index[0])
    return tuple(part[order[rank < _PEAKS]] for part in index)

"""The intervention operator Mu(x) = sup over sizes z of u(to(x, z)) − cost(x, z).

As for the controls, the sizes are scanned, and every peak that could win is climbed.
Each node has a scan of its own, whose landings are a cell apart inside the mesh. The
search runs on all nodes at once, since a side's data beyond the mesh are read
collectively.
"""

from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from ...problems.control_set import ControlSet
from ...problems.coupling.links import Action
from ...stencils.node_set import NodeSet
from ...support.parallel import anywhere, largest, refuse
from ..monotone.levels import GridLevel
from ..sides.boundary import Boundary
from .formulas import NodalFormula
from .landings import Landings
from .links import check_room

# A scan is coarser than the mesh if it would otherwise have more landings, at all nodes
# together, which take about a second to find. But it has 4 times the set's samples on
# each side, as long as that makes no more than the second number.
_LANDINGS = 1_500_000, 10_000_000
# They are found so many at a time, since each takes some 200 bytes meanwhile.
_BATCH = 100_000
# A scan follows them this part of the domain beyond it, to bracket those on a side.
_MARGIN = 0.1
# To find the sizes that land in the mesh, each pass cuts their path into so many parts,
# so the passes reach into an interval that is 16¹⁰ = 10¹² times too wide.
_PARTS, _PASSES = 16, 10
# That is done for so many values of each other component of the size.
_PROBES = 3
# Peaks beyond the highest few are ties, as on a plateau.
_PEAKS = 4
# A climb halves its bracket so often, which places a landing to 1/4000 of a cell.
_HALVINGS = 12
# A landing is at its own node if the others' weight is below this. Dividing by it then
# leaves ten digits.
_STAYS = 1e-6
# Such a landing pays if it earns this part of a usual move inside the mesh; less
# may be the fair price of so short a move.
_PAYS = 1e-4


class Trials(NamedTuple):
    """Some sizes, with Σ weights (u[ends] − u(x)) − lost u(x) + added as their gains.

    `lost` is 1 beyond a side that gives u, and else 0. No weight is on the node itself,
    and `leaving` is the sum of the others and of `lost`.
    """

    sizes: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    lost: np.ndarray
    leaving: np.ndarray
    added: np.ndarray

    def at(self, *index: np.ndarray | int | slice) -> Self:
        """Return some of them."""
        return type(self)(*(part[index] for part in self))

    def gains(self, u: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return u(to) − u(x), with the cost, given u at all nodes and at x."""
        rises = np.einsum("...k,...k", self.weights, u[self.ends] - own[..., None])
        return rises - self.lost * own + self.added

    def repeated(self) -> Self:
        """Return them as repeated until the state leaves its node; NaN if it cannot.

        That leaves the solution as it is. But without a fixed cost, the size 0 would
        gain 0 at every u, and make each supersolution a root of the scheme.
        """
        leaves = self.leaving > _STAYS
        times = leaves / np.maximum(self.leaving, _STAYS)
        return self._replace(
            weights=self.weights * times[..., None],
            added=np.where(leaves, self.added, np.nan) * times,
        )


class ImpulseSearch:
    """One impulse at a level's own nodes. Every method is collective."""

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
        self._set, self._web = (
            ControlSet(action.sizes.searched, None, formula.kernel.parameters),
            level.stencils.node_set,
        )
        self._nodes = np.arange(level.own.start, level.own.stop)
        self.width, self._grid = self._set.width, self._set.grid()
        self._scan: Trials | None = self._inherited(earlier) if earlier else None
        self._last: np.ndarray | None = (
            earlier._last if earlier and self._scan else None
        )

    def tried(self, sizes: np.ndarray, rows: Any = slice(None)) -> Trials:
        """Return the trials of sizes by (row, trial, side), at these nodes."""
        formula, d = self._formula.of_nodes(rows), self._web.d
        values = formula(sizes)
        cost, y = values[..., 0], values[..., 1 : 1 + d]
        defined = np.isfinite(cost + y.sum(axis=2))
        landed = self._landings(
            np.where(defined[..., None], y, formula.x[:, None]).reshape(-1, d)
        )
        ends = landed.ends.reshape(*cost.shape, d + 1)
        weights = landed.weights.reshape(ends.shape)
        weights = weights * (ends != self._nodes[rows, None, None])
        lost = landed.side.reshape(cost.shape) >= 0
        given = landed.given(self._boundary).reshape(cost.shape)
        added = given - self._action.sense * np.where(defined, cost, np.nan)
        return Trials(sizes, ends, weights, lost, weights.sum(axis=2) + lost, added)

    def _travel(self, knots: np.ndarray, side: int, probes: np.ndarray) -> np.ndarray:
        """Return how many cells the landing has crossed at each knot of one side."""
        steps = np.zeros(knots.shape)
        for probe in probes:
            sizes = np.tile(probe, (*knots.shape, 1))
            sizes[..., side] = knots
            landings = np.moveaxis(self._formula(sizes)[..., 1:], 2, 0)
            for y, line in zip(landings, _lines(self._web), strict=False):
                cells = np.interp(y, line, range(len(line)))
                steps[:, 1:] = np.fmax(steps[:, 1:], abs(np.diff(cells)))
        return steps.cumsum(axis=1)

    def _knots(self, side: int, axes: list[np.ndarray], most: int) -> np.ndarray:
        """Return one side's scan at each node, with at most so many knots.

        They equidistribute the sum of the set's own parts and of the cells crossed.
        """
        comm, axis = self._level.comm, axes[side]
        others = [
            a[np.linspace(0, len(a) - 1, 1 if a is axis else _PROBES).astype(int)]
            for a in axes
        ]
        probes = np.unique([*product(*others)], axis=0)
        knots = np.tile(axis, (len(self._nodes), 1))
        travel = self._travel(knots, side, probes)
        for _ in range(_PASSES):
            fair = np.maximum(2 * travel[:, -1:] / _PARTS, 1)
            if not anywhere(comm, np.diff(travel) > fair):
                break
            knots = np.sort(np.hstack([knots, _equidistributed(knots, travel, _PARTS)]))
            travel = self._travel(knots, side, probes)
        cells = largest(comm, travel[:, -1])
        count = max(min(len(axis) + int(cells), most), len(axis))
        parts = np.interp(knots, axis, range(len(axis)))
        shares = travel / np.maximum(travel[:, -1:], 1)
        return _equidistributed(knots, parts + cells * shares, count - 1)

    def _inherited(self, earlier: Self) -> Trials | None:
        """Return an earlier scan with the sides' present data, if it still fits."""
        changed = self._formula.is_unlike(earlier._formula) or not np.array_equal(
            self._grid, earlier._grid
        )
        if not (scan := earlier._scan) or anywhere(self._level.comm, changed):
            return None
        beyond, added = np.nonzero(scan.lost), scan.added.copy()
        added[beyond] = self.tried(scan.sizes[beyond][:, None], beyond[0]).added[:, 0]
        return scan._replace(added=added)

    def _scanned(self) -> Trials:
        """Return the scan, by (node, knot of each continuous side, choice)."""
        grid, count = self._grid, len(self._nodes)
        axes = [np.unique(column) for column in grid.T]
        sides = np.flatnonzero(self._set.bounds()[2]).tolist()
        choices = np.unique(np.delete(grid, sides, axis=1), axis=0)
        room = np.divide(_LANDINGS, len(self._web.x) * len(choices))
        room **= 1 / max(len(sides), 1)
        knots = [
            self._knots(k, axes, int(np.clip(4 * len(axes[k]), *room))) for k in sides
        ]
        shape = (count, *(k.shape[1] for k in knots), len(choices))
        check_room(self._level.comm, self._action.name, int(np.prod(shape)))
        sizes = np.empty((*shape, self.width))
        sizes[..., np.delete(range(self.width), sides)] = choices
        for place, (side, values) in enumerate(zip(sides, knots, strict=True), 1):
            np.moveaxis(sizes[..., side], (0, place), (-2, -1))[:] = values
        sizes = sizes.reshape(count, np.prod(shape[1:]), self.width)
        batches = 1 + len(self._web.x) * sizes.shape[1] // _BATCH
        found = [
            self.tried(sizes[r], r) for r in np.array_split(np.arange(count), batches)
        ]
        scan = Trials(*map(np.concatenate, zip(*found, strict=True)))
        self._check(scan)
        return Trials(*(part.reshape(shape + part.shape[2:]) for part in scan))

    def _check(self, scan: Trials) -> None:
        comm, x, name = self._level.comm, self._formula.x, self._action.name
        refuse(
            comm,
            np.isnan(scan.added).all(axis=1),
            x,
            f"`{name}` is NaN or infinite at {{}} for every size. Give finite values.",
        )
        rewards = self._action.sense * np.nan_to_num(scan.added)
        stays = scan.leaving <= _STAYS
        moves = np.ma.array(abs(rewards), mask=stays | scan.lost)
        usual = np.ma.median(moves, axis=1).filled(0)
        refuse(
            comm,
            (stays & (rewards > _PAYS * usual[:, None])).any(axis=1),
            x,
            f"`{name}` pays at {{}} and leaves the state where it is, so the value is "
            "infinite. Limit its sizes there, or give that side `dirichlet` data.",
        )

    def best(self, u: np.ndarray, repeated: bool = True) -> Trials:
        """Return the best size at each node; see `Trials.repeated`."""
        own = u[self._nodes]
        scan = self._scan = self._scan or self._scanned()

        def merits(trials: Trials, at: np.ndarray) -> np.ndarray:
            trials = trials.repeated() if repeated else trials
            gains = trials.gains(u, at.reshape(-1, *[1] * (trials.added.ndim - 1)))
            return np.fmax(self._action.sense * gains, -np.inf)

        peaks = _peaks(merits(scan, own))
        rows, found = peaks[0], scan.at(*peaks)
        # Each peak is bracketed by its neighbours in the scan.
        sizes, below, above = found.sizes, 0 * found.sizes, 0 * found.sizes
        for place in range(1, len(peaks) - 1):
            for step, reach in ((-1, below), (1, above)):
                index = [*peaks]
                index[place] = np.clip(
                    index[place] + step, 0, scan.lost.shape[place] - 1
                )
                reach += scan.sizes[*index] - sizes
        # The size so far comes first, so that it wins a tie.
        steps = [(0, -1, 1) if step else (0,) for step in self._set.bounds()[2]]
        ways, each = np.array([*product(*steps)]), np.arange(len(rows))
        for _ in range(_HALVINGS if len(ways) > 1 else 0):
            below, above = below / 2, above / 2
            moves = (ways < 0) * below[:, None] + (ways > 0) * above[:, None]
            trials = self.tried(found.sizes[:, None] + moves, rows)
            top = merits(trials, own[rows]).argmax(axis=1)
            found, way = trials.at(each, top), ways[top]
            below, above = (
                np.where(way > 0, -above, below),
                np.where(way < 0, -below, above),
            )
        if self._last is not None:
            # A policy must never get worse, even if the scan misses a narrow peak.
            last = self.tried(self._last[:, None]).at(slice(None), 0)
            found = Trials(*map(np.concatenate, zip(found, last, strict=True)))
            rows = np.append(rows, np.arange(len(own)))
        order = np.lexsort((-merits(found, own[rows]), rows))
        found = found.at(order[np.unique(rows[order], return_index=True)[1]])
        if repeated:
            self._last = found.sizes
        return found


def _lines(node_set: NodeSet) -> list[np.ndarray]:
    """Return coordinates that are about a cell apart along each axis, with margins."""
    shares = np.linspace(0, 1, round(1 / node_set.spacing) + 1)
    lines = (
        node_set.grid.lines
        if node_set.grid
        else np.quantile(node_set.x, shares, axis=0).T
    )
    found = []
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
    """Return the indices of the local maxima of a scan that could be the highest.

    Between the samples a peak rises by less than it drops to its neighbours.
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

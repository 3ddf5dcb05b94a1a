"""The fluxes along the edges of a tensor grid: exponentially fitted, and limited.

Along an axis, the flux J = bm − (Am)′ is constant between two nodes if

    J = (Aᵢmᵢ − exp(−Φ(h)) Aⱼmⱼ) / ∫ exp(−Φ),    with Φ(s) = ∫₀ˢ b / A.

Those are Scharfetter and Gummel's rates. They are positive, and keep a density without
flux exactly, however deep its wells. Without noise they are the upwind rates.

If J varies, that formula gives its value at κ spacings upwind of the edge's middle,
where κ rises from 0 to 1/2 with the Péclet number. So it is carried there by a harmonic
mean of its two slopes, as in van Leer's scheme. That multiplies both of an edge's rates
by one positive factor. Off a grid the rates are upwind, and the factors are 1.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import ufl
from ufl import conditional, exp, gt, lt, max_value, min_value
from ufl.core.expr import Expr

from ..stencils.differences import Stencils
from ..stencils.frames import Kind
from ..support.halos import Halo, Numbering
from ..support.parallel import largest
from .row_functions import LARGE_EXPONENT, SMALL_EXPONENT, RowFunction, mean_decay

# Fitting fades into upwinding as the Péclet number changes by these across an edge. A
# well or a switch is then narrower than the edge, and the mass must visit both nodes.
_UNRESOLVED = 4, 8
# A flux below this part of the largest is round-off, and gets no correction. That also
# fades where the flux is below the second part of the traffic against it.
_LEAST, _BALANCED = 1e-14, 0.02
# With this weight on the difference ahead, the harmonic mean is of third order.
_AHEAD = 2 / 3
# A drift below this part of a node's largest is round-off, which must not switch κ.
_ROUND_OFF = 1e-9
# A ray ends at a node if that has all but this part of its weight.
_AT_A_NODE = 1e-9


def _is_resolved(change: Expr, value: Callable[[Expr], Expr], otherwise: Expr) -> Expr:
    """Return value(w), for a w that falls from 1 to 0 as an edge becomes unresolved."""
    start, end = _UNRESOLVED
    s = min_value((end - abs(change)) / (end - start), 1)
    # The change is NaN or infinite where a node or its noise is missing.
    return conditional(lt(abs(change), end), value(s * s * (3 - 2 * s)), otherwise)


def _fitted(row: Expr, constants: Expr) -> list[Expr]:
    """Return the rate of an edge's first difference, and its κ; see `Edges.fitted`."""
    before, h, after, spacing, sides, is_open, *units = constants
    (drift, against, noise), ratios = (row[3 + i] for i in range(3)), []
    for k, unit in zip((0, 1, 2, 5), units, strict=True):
        ratios.append((row[3 * k] - row[3 * k + 1]) / (row[3 * k + 2] * unit))
    # These are b / A at four nodes in a row, of which the edge joins the middle two.
    behind, here, there, beyond = ratios
    change = h * (there - here)

    def half(ratio: Expr, outer: Expr, length: Expr, sign: int) -> Expr:
        """Return ∫ b / A over half the edge, by Euler and Maclaurin's formula."""
        bend = sign * (outer * (h / length) ** 2 - change) / 24
        return max_value(
            h * ratio / 2 + _is_resolved(outer, lambda w: w * bend, ufl.zero()),
            -LARGE_EXPONENT,
        )

    first = half(here, before * (here - behind), before, 1)
    second = half(there, after * (beyond - there), after, -1)
    fitted = 2 * noise / (mean_decay(first) + exp(-first) * mean_decay(second))
    upwind = noise + drift / spacing
    inward = _is_resolved(change, lambda w: upwind + w * (fitted - upwind), upwind)
    # Robin's condition takes kAm from the wall, or kbM from a mass M that stays there.
    walls = (2 * noise) ** 2 + drift**2
    outward = conditional(gt(walls, 0), ufl.sqrt(walls), 0)
    P = (drift - against) / (noise * spacing)
    κ = conditional(lt(P, SMALL_EXPONENT), P / 12, 1 / (1 - exp(-P)) - 1 / P - 1 / 2)
    # On a ridge the rates lead both ways, and the limiter must not change their ratio.
    upwinded = conditional(gt(against, 0), 0, 1 / 2)
    κ = conditional(gt(P, 0), conditional(lt(P, LARGE_EXPONENT**2), κ, upwinded), 0)
    return [conditional(gt(is_open, 0), sides * inward, outward), κ]


def _limited(row: Expr, constants: Expr) -> list[Expr]:
    """Return an edge's factor, given six edges' flow and κ; see `Edges.factors`."""
    behind, flux, ahead = (row[2 * k] - row[2 * k + 6] for k in range(3))
    fading = 1 / (1 + (_BALANCED * min_value(row[2], row[8]) / flux) ** 2)

    def factor(upwind: Expr, downwind: Expr, κ: Expr) -> Expr:
        a, b = max_value(downwind / flux - 1, -1), min_value(1 - upwind / flux, 1)
        slope = a * b / ((1 - _AHEAD) * a + _AHEAD * b)
        return conditional(gt(a * b, 0), 1 + κ * fading * slope, 1)

    both = factor(behind, ahead, row[3]) * factor(ahead, behind, row[9])
    return [conditional(gt(abs(flux), constants[0]), both, 1)]


@cache
def _formulas() -> tuple[RowFunction, ...]:
    return (
        RowFunction(_fitted, 18, 10),
        RowFunction(_limited, 12, 1),
    )


class Edges:
    """The edges that the first differences follow. Every method is collective.

    Arrays are by (node, first difference, ...).

    Attributes
    ----------
    neighbours
        The global number of the node that each ends at, or nearest to.
    reach
        Its length over that of its node's part of the axis.
    is_axis
        By (node, vector of its frame), whether the second difference is the sum of the
        two first ones, which can then take its rate.
    """

    def __init__(self, stencils: Stencils) -> None:
        self.stencils, differences = stencils, stencils.first_differences
        nodes, d = stencils.node_set.numbering, stencils.node_set.d
        self.on_a_grid, self._shape = bool(stencils.node_set.grid), (nodes.count, 2 * d)
        weights, totals = differences.weights, differences.totals
        row = np.arange(len(totals)).repeat(np.diff(weights.indptr))
        order = np.lexsort([weights.data, row])
        ends, most = nodes.numbers.repeat(2 * d), np.zeros(len(totals))
        ends[row[order]], most[row[order]] = weights.indices[order], weights.data[order]
        self.neighbours = ends.reshape(self._shape)
        self.halo = Halo(nodes, self.neighbours)
        single = (most > (1 - _AT_A_NODE) * totals).reshape(-1, d, 2)
        self.is_axis = (single | ~stencils.open).all(axis=2) & self.on_a_grid
        # On a grid a node's mass is that of its part of the axis, which a side halves.
        self._weights = np.where(totals > 0, totals, 1).reshape(self._shape)
        self._spacings = self._weights ** int(self.on_a_grid)
        sides = 1 + (self.on_a_grid & ~stencils.open.all(axis=2)).repeat(2, axis=1)
        self.reach = sides / self._spacings
        plain = (single & self.is_axis[..., None]).reshape(self._shape)
        rows, paired = self._rows(plain)
        self._rows_halo = Halo(edges := Numbering(nodes.comm, len(totals)), rows)
        units = np.linalg.norm(stencils.axes, axis=2).repeat(2, axis=1)
        lengths = np.where(paired, (units / self._weights).ravel(), np.nan)
        lengths, units = (
            edges.read(values, rows[:, at])
            for values, at in ((lengths, [0, 1, 2]), (units.ravel(), [0, 1, 2, 5]))
        )
        own = [a.ravel() for a in (self._spacings, sides, stencils.open)]
        self._constants = np.column_stack([lengths, *own, units * [1, 1, 1, -1]])
        self._is_inner = np.isfinite(lengths).all(axis=1, keepdims=True)

    def _rows(self, plain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return three edges in a row round each, and then their reverses.

        Also return whether each has a reverse; if not, it stands for that itself.
        """
        nodes, width = self.stencils.node_set.numbering, self._shape[1]
        edges = Numbering(nodes.comm, plain.size)
        around = self.halo.read(np.where(plain, self.neighbours, -1))
        returns = around == nodes.numbers[:, None, None]
        paired, own = (plain & returns.any(axis=2)).ravel(), edges.numbers
        found = width * self.neighbours + returns.argmax(axis=2)
        reverse = np.where(paired, found.ravel(), own)
        # An edge's number differs in its last bit from the opposite one's.
        behind, ahead = reverse[(own ^ 1) - edges.first], reverse ^ 1
        rows = [behind, own, ahead, own ^ 1, reverse, edges.read(reverse, ahead)]
        return np.column_stack(rows), paired

    def _read(self, *columns: np.ndarray) -> np.ndarray:
        """Return a row for each edge, with the columns of its six `_rows` in turn."""
        own = np.stack(columns, axis=2).reshape(-1, len(columns))
        return self._rows_halo.read(own).reshape(-1, 6 * len(columns))

    def _summed(self, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `_read`, by (column, node, first difference)."""
        width = loads.shape[1] // 6
        found = self._rows_halo.summed(loads.reshape(-1, 6, width))
        return found.T.reshape(width, *self._shape)

    def _fitting(self, drift: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        drift = drift * (drift > _ROUND_OFF * drift.max(axis=1, keepdims=True))
        columns = drift, _opposite(drift), noise.repeat(2, axis=1)
        return self._read(*columns), self._constants

    def fitted(self, drift: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the rates of the first differences, and their κ.

        `drift` has their upwind rates, and `noise` those of the axes' second ones.
        """
        found = _formulas()[0](*self._fitting(drift, noise))
        return found.T.reshape(2, *self._shape)

    def by_coefficients(
        self, drift: np.ndarray, noise: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of loads · `fitted` by its two arguments."""
        inputs = *self._fitting(drift, noise), loads.reshape(2, drift.size).T
        by_drift, against, by_noise = self._summed(_formulas()[0].transposed(*inputs))
        return by_drift + _opposite(against), by_noise[:, ::2] + by_noise[:, 1::2]

    def _limiting(self, flows: np.ndarray, κ: np.ndarray) -> tuple[np.ndarray, ...]:
        flows = flows * self._weights
        least = _LEAST * largest(self.stencils.node_set.comm, flows)
        return self._read(flows, κ), np.where(self._is_inner, least, np.inf)

    def factors(self, flows: np.ndarray, κ: np.ndarray) -> np.ndarray:
        """Return the limiter's factors, given the rates times their nodes' masses."""
        return _formulas()[1](*self._limiting(flows, κ)).reshape(self._shape)

    def by_flows(
        self, flows: np.ndarray, κ: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of loads · `factors` by its two arguments."""
        inputs = *self._limiting(flows, κ), loads.reshape(-1, 1)
        by_flows, by_κ = self._summed(_formulas()[1].transposed(*inputs))
        return by_flows * self._weights, by_κ

    @cached_property
    def has_noise(self) -> np.ndarray:
        """Whether the noise along each vector counts; none crosses a confined side."""
        return self.stencils.kinds != Kind.CONFINES


def _opposite(values: np.ndarray) -> np.ndarray:
    """Return the value of the opposite first difference for each."""
    return values[:, np.arange(values.shape[1]) ^ 1]

"""Policy iteration in SciPy on a fine line, with regimes, jumps and impulses.

It shares no code with the library. The differences are centred, and the grid is so fine
that they are monotone. It is graded, since the layers at the ends can be 1e-5 wide.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

CELLS = 4096
# The rate at which an impulse or a switch is made, over that of moving to a neighbour.
PENALTY = 1e4


class Line(NamedTuple):
    """A problem on (−1, 1), with reflecting ends at which jumps stop.

    In each regime,

    inf over |a| ≤ 1 of [noise u″ + (drift/2 + a) u′ − discount u + cost + price a²]
    + change_rate (the other u − u) + jump_rate (the mean of u(x + size) − u) = 0,

    unless it is cheaper to move anywhere for fixed + proportional × the distance, or to
    the other regime for `switching`.
    """

    noises: list
    drifts: list
    costs: list
    price: float
    discount: float
    change_rate: float
    jump_rate: float
    sizes: np.ndarray
    fixed: float
    proportional: float
    switching: float


def _best_landing(u, x, slope):
    """Return the node y that has the least u(y) + slope |y − x|, for each x."""
    nodes, found = np.arange(len(x)), []
    for order in (nodes, nodes[::-1]):
        values = (u - slope * abs(x - x[order[0]]))[order]
        records = values == np.minimum.accumulate(values)
        found.append(order[np.maximum.accumulate(nodes * records)][order])
    left, right = (u[y] + slope * abs(x[y] - x) for y in found)
    return np.where(left <= right, *found)


def solve(line, cells=CELLS):
    """Return the nodes; and u and the control, by (regime, node)."""
    even = np.linspace(-1, 1, cells + 1)
    x = 0.98 * np.sin(np.pi / 2 * even) + 0.02 * even
    gaps = np.pad(np.diff(x), 1, "edge")
    behind, ahead, h = gaps[:-1], gaps[1:], (gaps[:-1] + gaps[1:]) / 2
    count, i = len(line.noises), np.arange(cells + 1)
    u = np.zeros((count, cells + 1))
    if cells > 32:
        coarse, values, _ = solve(line, cells // 2)
        u = np.array([np.interp(x, coarse, row) for row in values])
    rows = np.arange(u.size).reshape(u.shape)
    left, right = rows[:, abs(i - 1)], rows[:, cells - abs(cells - i - 1)]
    drift, cost = (
        np.array([f(np, [x]) for f in fs]) for fs in (line.drifts, line.costs)
    )
    noise = np.maximum(
        np.array(line.noises)[:, None],
        np.maximum(behind, ahead) * (abs(drift) / 2 + 1) / 2,
    )
    fixed_moves = [(rows[::-1], line.change_rate)]
    for size in line.sizes:
        place = np.interp(x + size, x, i)
        low, rate = (
            np.minimum(place.astype(int), cells - 1),
            line.jump_rate / len(line.sizes),
        )
        fixed_moves += [(rows[:, low], rate * (low + 1 - place))]
        fixed_moves += [(rows[:, low + 1], rate * (place - low))]
    for _ in range(300):
        slope = (u.flat[right] - u.flat[left]) / (2 * h)
        a = np.clip(-slope / (2 * line.price), -1, 1)
        b, running = (drift / 2 + a) / (2 * h), cost + line.price * a**2
        moves = [
            *fixed_moves,
            (left, noise / (h * behind) - b),
            (right, noise / (h * ahead) + b),
        ]
        landing = np.array([_best_landing(row, x, line.proportional) for row in u])
        fee = line.fixed + line.proportional * abs(x[landing] - x)
        for to, price in ((rows[:, :1] + landing, fee), (rows[::-1], line.switching)):
            acts = u.flat[to] + price < u
            moves.append((to, rate := PENALTY * noise / h**2 * acts))
            running = running + rate * np.where(acts, price, 0)
        matrix = line.discount * sparse.identity(u.size)
        for to, rate in moves:
            rate = np.broadcast_to(rate, u.shape).ravel()
            entries = rate, (rows.ravel(), to.ravel())
            matrix += sparse.diags(rate) - sparse.csr_matrix(entries, matrix.shape)
        last, u = u, spsolve(matrix.tocsc(), running.ravel()).reshape(u.shape)
        if abs(u - last).max() < 1e-7:
            return x, u, a
    raise RuntimeError("Policy iteration did not settle.")


def truth(line, points):
    """Return u, its derivatives and the control, by (point, regime, ...)."""
    x, u, a = solve(line)
    g = np.gradient(u, x, axis=1, edge_order=2)
    found = {"u": u, "g": g, "hessian": np.gradient(g, x, axis=1), "control": a}
    return {
        what: np.column_stack([np.interp(points, x, row) for row in rows])
        for what, rows in found.items()
    }

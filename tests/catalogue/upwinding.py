"""Upwind differences and policy iteration in SciPy, on a box: a reference for control.

It solves  inf over a of [Σ Aₖ uₖₖ + b·∇u − cu + cost] = 0  with u ≤ obstacle, from the
answer on every other node, with sparse LU. It shares no code with the library.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve


@dataclass
class Control:
    """A problem with one control.

    `data(m, x, a)` returns A's diagonal, b, c and the cost, written with the functions
    of the module m. `controls` is a list, or the ends of an interval. `sides` has a
    pair for each axis, of "neumann", "confined", "periodic" or a number that u is
    given.
    """

    box: list
    data: Callable
    controls: list | tuple
    sides: list
    obstacle: Callable | None = None


def _best(problem, value, last):
    """Return the control of least value at each node, by a scan and then by halving."""
    if isinstance(problem.controls, list):
        options = np.array(problem.controls, float)
        return options[np.argmin([value(a) for a in options], axis=0)]
    low, high = problem.controls
    best, least, step = last, value(last), (high - low) / 16
    options = np.linspace(low, high, 17)
    for _ in range(8):
        for a in options:
            better = (found := value(a)) < least
            best, least = np.where(better, a, best), np.where(better, found, least)
        step /= 2
        options = np.clip([best - step, best + step], low, high)
    return best


def solve(problem, counts, tolerance=3e-5):
    """Return the interpolant of u on a grid of so many cells along each axis.

    It stops at a step that changes u by no more than the tolerance, times its range.
    """
    axes = [
        np.linspace(*ends, n + 1) for ends, n in zip(problem.box, counts, strict=True)
    ]
    x = np.meshgrid(*axes, indexing="ij")
    u, size = np.zeros(x[0].shape), x[0].size
    if min(counts) > 8:
        coarse = solve(problem, [(n + 1) // 2 for n in counts], tolerance)
        u = coarse(np.stack(x, -1))
    numbers, given, moves = (
        np.arange(size).reshape(u.shape),
        np.full(u.shape, np.nan),
        [],
    )
    for k, (line, sides) in enumerate(zip(axes, problem.sides, strict=True)):
        for sign, side, end in zip((-1, 1), sides, line[[0, -1]], strict=True):
            places, on = np.arange(len(line)) + sign, x[k] == end
            places = (
                places % (len(line) - 1)
                if side == "periodic"
                else places.clip(0, len(line) - 1)
            )
            if not isinstance(side, str):
                given[on] = side
            # At a reflecting side the noise is mirrored back in.
            doubled = 1 + (sides[sign < 0] == "neumann") * (x[k] == line[-(sign < 0)])
            moves.append(
                (k, sign, numbers.take(places, k), doubled, on * (side == "confined"))
            )
    h, held = [line[1] - line[0] for line in axes], ~np.isnan(given)
    obstacle = (
        np.inf + u if problem.obstacle is None else problem.obstacle(np, x) + 0 * u
    )

    def rates(a):
        A, b, c, cost = problem.data(np, x, a)
        found = [
            A[k] / h[k] ** 2 * doubled + np.maximum(sign / h[k] * b[k], 0)
            for k, sign, _, doubled, _ in moves
        ]
        toll = sum(
            1e6 * np.maximum(sign * b[k] - 1e-12, 0) * barred
            for k, sign, *_, barred in moves
            if barred.any()
        )
        return found, c, cost, toll

    a = problem.controls[0]
    for _ in range(50 + 2 * max(counts)):
        gaps = [u.ravel()[to] - u for _, _, to, _, _ in moves]

        def value(a, gaps=gaps, u=u):
            found, c, cost, toll = rates(a)
            return sum(map(np.multiply, found, gaps)) - c * u + cost + toll

        found, c, cost, _ = rates(a := _best(problem, value, a))
        leaving = sum(found) + c + 1e-9
        residual = (sum(map(np.multiply, found, gaps)) - c * u + cost) / leaving
        free = ~held & (residual < obstacle - u)
        residual = np.where(held, given - u, np.minimum(residual, obstacle - u))
        matrix = sparse.identity(size, format="csr")
        for rate, (_, _, to, _, _) in zip(found, moves, strict=True):
            entries = (free * rate / leaving).ravel(), to.ravel(), np.arange(size + 1)
            matrix = matrix - sparse.csr_matrix(entries, (size, size))
        change = spsolve(matrix.tocsc(), residual.ravel()).reshape(u.shape)
        u = u + change
        if abs(change).max() <= tolerance * np.ptp(u) + 1e-12:
            return RegularGridInterpolator(axes, u, bounds_error=False, fill_value=None)
    raise RuntimeError("Policy iteration did not settle.")


def extrapolated(problem, counts):
    """Return the limit of `solve`, from that grid and one of half as many cells."""
    # A switching point moves by one node a step, so on a fine grid its steps are small.
    tolerance = 1 / max(counts) ** 2
    fine, coarse = (solve(problem, [n // k for n in counts], tolerance) for k in (1, 2))
    gap = fine(np.stack(np.meshgrid(*coarse.grid, indexing="ij"), -1)) - coarse.values
    gap = RegularGridInterpolator(coarse.grid, gap, bounds_error=False, fill_value=None)
    values = fine.values + gap(np.stack(np.meshgrid(*fine.grid, indexing="ij"), -1))
    return RegularGridInterpolator(
        fine.grid, values, bounds_error=False, fill_value=None
    )

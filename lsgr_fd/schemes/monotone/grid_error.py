"""The error between the nodes of a tensor grid. Every function is collective."""

import numpy as np

from ...stencils.slab import GHOSTS, Slab

# A parabola through three nodes misses this part of the third difference: 1 / (9√3).
_OF_A_CUBIC = 9**-1.25
# A chord, and a parabola, miss this part of the second differences at a kink halfway.
_OF_A_KINK = {1: 1 / 2, 2: 3 / 8}


def _second_differences(slab: Slab, u: np.ndarray, k: int) -> list[np.ndarray]:
    """Return h² ∂²u along an axis, from two nodes behind each to two ahead of it."""
    lines, steps = slab.along(u, k)
    spacings = (steps[1:] + steps[:-1]) / 2
    curvatures = np.diff(np.diff(lines) / steps) / spacings
    squares = spacings[2:-2] ** 2
    return [
        slab.rows(curvatures[..., i : i + len(squares)] * squares, k)
        for i in range(2 * GHOSTS - 1)
    ]


def between_lines(slab: Slab, u: np.ndarray, degree: int) -> np.ndarray:
    """Return the size of the error of u's interpolant, of degree 1 or 2, by node."""
    regular, peaks = np.zeros((2, len(u)))
    for k in range(len(slab.shape)):
        before, behind, here, ahead, beyond = _second_differences(slab, u, k)
        # A kink shows as a second difference that those two nodes away do not explain.
        smooth = (before + beyond) / 2
        kink = np.minimum(abs(here - smooth), abs(here))
        kink *= np.divide(kink, kink + abs(smooth), out=0 * kink, where=kink > 0)
        # Between two such nodes it stands off the interpolant by a part of the lesser.
        other = np.maximum(abs(behind - smooth), abs(ahead - smooth))
        peaks = np.maximum(peaks, _OF_A_KINK[degree] * np.minimum(kink, other))
        if degree == 1:
            regular += abs(here) / 8
            continue
        regular += _OF_A_CUBIC * np.minimum(abs(ahead - here), abs(here - behind))
        # A kink in the middle of a cell makes its parabola overshoot.
        in_a_cell = np.broadcast_to(np.ix_(*slab.places)[k] % 2, slab.shape).ravel()
        peaks = np.maximum(peaks, in_a_cell * kink / 8)
    return np.maximum(regular, peaks)

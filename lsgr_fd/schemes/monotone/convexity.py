"""What a convex function cannot do: attain all data, or have unbounded curvature."""

import numpy as np
from scipy.spatial import ConvexHull

from ...diagnostics.warnings import SLIGHT
from ...elements.elements import Elements
from ...elements.linearised import generic_mixture
from ...kernels.pointwise import Pointwise
from ...support.parallel import gathered, place, total, worst
from .levels import GridLevel
from .nodal_data import NodalData

# A facet of the hull is vertical if its unit normal falls by less than this.
_VERTICAL = 1e-7
# Slopes are sampled at a sinh(t), for these a and t: from 10⁻⁵ to 10⁶, since their
# units are unknown. The trapezoidal rule in t converges exponentially.
_SLOPE, _STEPS = 2e-5, np.linspace(-25, 25, 101)
# That rule resolves an integrand if no sample holds this part of it, along each axis.
_RESOLVED = 0.25
# Two integrals differ if by more than this part, which allows for their quadrature.
_QUADRATURE = 5e-3


def attainable(level: GridLevel, data: NodalData) -> tuple[NodalData, str | None]:
    """Return the data, with their convex envelope if they are above it; collective.

    The domain is convex. On a flat side, data that are not convex hold only in the
    viscosity sense: u tends to their envelope. The second result is then a warning.
    """
    node_set, d = level.stencils.node_set, level.stencils.node_set.d
    own = np.column_stack([node_set.x, data.values])[data.prescribed]
    graph = gathered(level.comm, own)
    if not (len(graph) > d and np.ptp(graph[:, d])):
        return data, None
    # A side is a graph over its own plane, in which its points must span the hull.
    centre, size = graph.mean(axis=0), np.append(node_set.units, np.ptp(graph[:, d]))
    _, spreads, axes = np.linalg.svd(((graph - centre) / size)[:, :d], False)
    basis = np.eye(d + 1)
    basis[:d, :d] = axes.T
    basis = basis[:, np.append(spreads > _VERTICAL * spreads[0], True)] / size[:, None]
    # A point high above keeps the hull solid if the data are affine.
    apex = 2 * np.eye(basis.shape[1])[-1]
    planes = ConvexHull(np.vstack([(graph - centre) @ basis, apex])).equations
    planes = planes[planes[:, -2] < -_VERTICAL]
    planes = planes / planes[:, [-2]]
    gaps = np.zeros(len(data.values))
    gaps[data.prescribed] = [
        (planes[:, :-1] @ point + planes[:, -1]).min()
        for point in (own - centre) @ basis
    ]
    gap, where = worst(level.comm, gaps, node_set.x)
    if gap <= SLIGHT:
        return data, None
    return data._replace(values=data.values - gaps * size[d]), (
        "No convex function attains `dirichlet`, which is not convex along a flat "
        f"side. u is the viscosity solution, and lies up to {gap * size[d]:.3g} below "
        f"the data, near {place(where)}. Give data that are convex along each side, or "
        "a strictly convex domain."
    )


def check_total_curvature(kernel: Pointwise, elements: Elements) -> None:
    """Raise `ValueError` if f(x, p) asks for more slopes than there are; collective.

    If f ≥ k(x) φ(p), a solution has ∫ k dx ≤ ∫ det D²u / φ(∇u) dx ≤ ∫ dp / φ(p), since
    ∇u is one to one on a convex domain. That is Bakelman's condition. Here φ is f at
    the point where that is largest, and the `kernel` is that of f.
    """
    d = elements.d
    places = np.hstack([elements.points.x, kernel.fields(elements.points)])

    def f(rows: np.ndarray, p: np.ndarray, u: float = 0) -> np.ndarray:
        """Return f by (row of `places`, slope)."""
        states = np.pad(p, [(0, 0), (1, d * d)], constant_values=[(0, 0), (u, 0)])
        x, fields = np.split(rows.repeat(len(p), axis=0), [d], axis=1)
        values = kernel.run(x, fields, np.tile(states, (len(rows), 1)))
        return values.reshape(len(rows), len(p))

    probes = np.outer(_SLOPE * np.sinh(_STEPS[5::15] + 1), generic_mixture(d))
    table = np.hstack([f(places, p[None]) for p in probes])
    there = worst(elements.comm, table[:, len(probes) // 2], places)[1][None]
    φ = f(there, probes)
    if not (np.ptp(φ) and all((f(there, probes, u) == φ).all() for u in (-1, 1))):
        return
    t = np.stack(np.meshgrid(*[_STEPS] * d), axis=-1).reshape(-1, d)
    with np.errstate(all="ignore"):
        wanted = total(elements.comm, elements.measure * (table / φ).min(axis=1))
        weights = (_SLOPE * np.cosh(t) * (_STEPS[1] - _STEPS[0])).prod(axis=1)
        parts = weights / f(there, _SLOPE * np.sinh(t))[0]
        excess = wanted / parts.sum()
    if excess > 1 + _QUADRATURE and parts.max() < _RESOLVED**d * parts.sum():
        raise ValueError(
            "The problem has no solution: `f` grows so fast with p that ∇u would have "
            f"to take every slope {excess:.3g} times. For a Gauss curvature K, ∫K dx "
            "cannot exceed the volume of the unit ball. Give a smaller f, or a smaller "
            "domain."
        )

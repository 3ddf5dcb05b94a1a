"""A convex set given by a level set: where it is, its gauge and a quadrature on it."""

import numpy as np
from firedrake import MeshGeometry
from numpy.polynomial.legendre import leggauss
from ufl.core.expr import Expr

from ..geometry.points import Points
from ..kernels.pointwise import Pointwise
from ..problems.coefficients import gradient
from ..problems.data.parameters import Parameters
from ..support.parallel import anywhere

# The rays round a circle, by dimension, and the Gauss points on each half of a ray.
# More see finer detail of a density, and every refresh pays for them.
_RAYS, _POINTS = {2: 4096, 3: 192}, {1: 1000, 2: 24, 3: 8}
# The centre and the axes of the rays are refitted to the set's moments so many times,
# which resolves even a needle.
_PASSES = 5
# A set counts as unbounded if its principal variances differ by this factor.
_UNBOUNDED = 1e15
# A point of the set is sought by a random search: so many rounds, of so many points, at
# distances of 10^±_DECADES times the domain's size.
_CLOUDS, _CLOUD, _DECADES = 200, 2000, 9
# The boundary along a ray is bracketed by so many expansions by this factor, and then
# found to round-off by so many bisections.
_GROWTH, _EXPANSIONS, _HALVINGS = 16, 12, 56
# Convexity is tested on so many chords, drawn in by this part for round-off.
_CHORDS, _DRAWN_IN = 20_000, 1e-6
# A further piece of the set is sought between these multiples of a ray.
_NEAREST, _FURTHEST = 1.001, 31.001
# The normal is read this part of a ray beyond the edge, where a clipped level set has
# one.
_BEYOND = 1e-9


class ConvexSet:
    """The set {level_set ≤ 0}, in polar coordinates about its centre.

    Only the sign of the level set and the direction of its gradient are used, so
    nothing depends on how it is scaled. Every rank holds the same description.

    Attributes
    ----------
    centre, covariance
        The moments of the uniform distribution on the set.
    convex
        Whether the set passed the tests of convexity.
    """

    def __init__(
        self, level_set: Expr, mesh: MeshGeometry, start: np.ndarray, scale: float
    ) -> None:
        self._mesh, self._d = mesh, len(start)
        self._kernel = Pointwise(
            [level_set, gradient(level_set, self._d)], name="`level_set`"
        )
        self._start, self._scale = start, scale
        self._constants = np.empty(0)

    def refresh(self, parameters: Parameters) -> bool:
        """Describe the set anew if these values may change it, and return whether."""
        self._kernel = self._kernel.bind(parameters)
        constants = self._kernel.constants()
        if np.array_equal(constants, self._constants) and not self._kernel.reads_fields:
            return False
        self._random = np.random.default_rng(0)
        self.centre = self._find_a_point()
        self._axes = self._scale * np.eye(self._d)
        directions, weights = _sphere(self._d)
        # In the coordinates of its covariance the set is nearly round.
        for _ in range(_PASSES):
            rays = self._to_boundary(directions @ self._axes.T)
            radii = np.linalg.norm(np.linalg.solve(self._axes, rays.T), axis=0)
            volumes = weights * radii**self._d
            shares, d = volumes / volumes.sum(), self._d
            shift = d / (d + 1) * shares @ rays
            second_moments = d / (d + 2) * (shares * rays.T) @ rays
            self.covariance = second_moments - np.outer(shift, shift)
            self._rays = self.centre, rays, volumes * abs(np.linalg.det(self._axes))
            values, vectors = np.linalg.eigh(self.covariance)
            if _UNBOUNDED * values[0] < values[-1]:
                raise _unbounded()
            self._axes = vectors * np.sqrt(values) @ vectors.T
            if self.contains(self.centre[None] + shift)[0]:
                self.centre = self.centre + shift
        self.convex = self._is_convex()
        self._constants = constants
        return True

    def _evaluate(self, y: np.ndarray) -> np.ndarray:
        return self._kernel(Points(self._mesh, y, strict=False))

    def contains(self, y: np.ndarray) -> np.ndarray:
        """Return which points lie in the set; collective."""
        return self._evaluate(y)[:, 0] <= 0

    def _cloud(self, centre: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        spread = self._scale * 10 ** exponents[:, None]
        return centre + spread * self._random.normal(size=(len(exponents), self._d))

    def _find_a_point(self) -> np.ndarray:
        """Return a point of the set, by a random descent of the level set."""
        best = self._start
        for _ in range(_CLOUDS):
            cloud = np.vstack(
                [best, self._cloud(best, np.linspace(-_DECADES, _DECADES, _CLOUD))]
            )
            values = np.nan_to_num(self._evaluate(cloud)[:, 0], nan=np.inf)
            best = cloud[values.argmin()]
            if values.min() < 0:
                return best
        raise ValueError(
            "The target set `level_set`(y) ≤ 0 is empty: no point with a negative "
            "value was found. Give a level set that is negative inside the target, "
            "such as dot(y, y) - 1."
        )

    def _to_boundary(self, directions: np.ndarray) -> np.ndarray:
        """Return the multiples of the directions that reach the boundary."""
        low, high = np.zeros(len(directions)), np.ones(len(directions))
        for _ in range(_EXPANSIONS):
            short = self.contains(self.centre + high[:, None] * directions)
            if not anywhere(self._mesh.comm, short):
                break
            low[short], high[short] = high[short], _GROWTH * high[short]
        else:
            raise _unbounded()
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            inside = self.contains(self.centre + middle[:, None] * directions)
            low, high = np.where(inside, [middle, high], [low, middle])
        return low[:, None] * directions

    def _is_convex(self) -> bool:
        origin, rays, _ = self._rays
        pairs = self._random.integers(len(rays), size=(2, _CHORDS))
        share = self._random.random((_CHORDS, 1))
        chords = origin + (1 - _DRAWN_IN) * (
            share * rays[pairs[0]] + (1 - share) * rays[pairs[1]]
        )
        # No further piece may lie beyond the boundary that the rays found.
        beyond = origin + rays[pairs[0]] * (
            _NEAREST + (_FURTHEST - _NEAREST) * share**3
        )
        return bool(self.contains(chords).all() & ~self.contains(beyond).any())

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's part of a polar rule on the set.

        It includes the centre and the boundary, with the weight zero.
        """
        comm, (origin, rays, volumes) = self._mesh.comm, self._rays
        mine = slice(comm.rank, None, comm.size)
        t, weights = leggauss(_POINTS[self._d])
        # Each ray has two panels, cut at a place of its own, so that the points do not
        # fall into rings between which a picture's detail would be lost.
        cut = 0.3 + 0.4 * (np.arange(len(rays))[mine, None] * (5**0.5 - 1) / 2 % 1)
        t, none = (t + 1) / 2, np.zeros_like(cut)
        r = np.hstack([cut * t, cut + (1 - cut) * t, none, none + 1])
        weights = np.hstack([cut * weights, (1 - cut) * weights, none, none]) / 2
        points = origin + rays[mine, None] * r[..., None]
        weights = volumes[mine, None] * weights * r ** (self._d - 1)
        return points.reshape(-1, self._d), weights.ravel()

    def signed_distance(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return R (gauge(y) − 1), which is about a signed distance, and its gradient.

        The gauge is Minkowski's, about the centre, and R is the set's mean radius.
        """
        offset = np.nan_to_num(y - self.centre)
        length = np.linalg.norm(np.linalg.solve(self._axes, offset.T), axis=0)
        offset[length == 0], length[length == 0] = self._axes[0], 1
        ray = self._to_boundary(offset / length[:, None])
        normal = self._evaluate(self.centre + ray * (1 + _BEYOND))[:, 1:]
        # A level set that is a step has no gradient; use the nearest ellipsoid's.
        flat = ~(np.einsum("pi,pi->p", normal, ray) > 0)
        normal[flat] = np.linalg.solve(self.covariance, ray[flat].T).T
        slope = normal / np.einsum("pi,pi->p", normal, ray)[:, None]
        radius = np.sqrt(self._d + 2) * np.linalg.det(self._axes) ** (1 / self._d)
        gauge = np.einsum("pi,pi->p", slope, y - self.centre)
        return radius * (gauge - 1), radius * slope


def _unbounded() -> ValueError:
    return ValueError(
        "The target set `level_set`(y) ≤ 0 is unbounded. Give a level set that is "
        "negative inside the target and positive outside, such as dot(y, y) - 1."
    )


def _sphere(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a quadrature rule on the unit sphere."""
    if d == 1:
        return np.array([[-1.0], [1.0]]), np.ones(2)
    count = _RAYS[d]
    angles = 2 * np.pi * np.arange(count) / count
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    if d == 2:
        return circle, np.full(count, 2 * np.pi / count)
    z, weights = leggauss(count // 2 + 1)
    rings = np.sqrt(1 - z**2)[:, None, None] * circle
    points = np.concatenate(
        [rings.reshape(-1, 2), np.repeat(z, count)[:, None]], axis=1
    )
    return points, np.repeat(weights, count) * 2 * np.pi / count

"""A problem with any choice of features, built round a solution that is known.

u is smooth, convex and no polynomial. The right side is whatever makes it solve the
equation, except in the slabs where it lies on an obstacle or a target, acts or
switches: there a load presses it on. So leaving any feature out changes u by much more
than the error that is allowed.
"""

import firedrake as fd
import numpy as np
from firedrake import as_vector, conditional, cos, dot, grad, inner, max_value, pi, sin
from scipy import stats

import lsgr_fd as lsgr

# The ends, along the first axis, of the slabs in which each constraint binds.
SLABS = {"obstacle": (-0.375, -0.125), "switch": (-0.125, 0.125), "act": (0.125, 0.375)}
LOAD, GAP, AVERAGE, DATE, END = 6, 8, 0.7, 0.25, 0.5
TARGET, RADIUS = (0, -0.3, 0), 0.15
RATES = ("rates", "controlled rates")


class Own(lsgr.Problem):
    keywords = ("rest",)

    def residual(self, x, u, p, H):
        return self.rest(x, u, p, H)


class Manufactured:
    """The domain lies within (−½, ½)ᵈ. Every datum follows `size`, and the time `t`."""

    def __init__(self, features, seed):
        self.features, random = features, np.random.default_rng(seed)
        self.d = 1 if "1D" in features else 3 if "3D" in features else 2
        self.count = 2 if features & {*RATES, "switches", "Coupled"} else 1
        self.t, self.size = fd.Constant(0.0), fd.Constant(1.0)
        self.sign = float(random.choice([1, -1]))
        self.sense = "sup" if self.sign > 0 else "inf"
        self._waves = random.uniform(0.8, 1.6, (2, 4)).round(2).tolist()
        self._noise, self._rate = random.uniform([0.2, 1], [0.4, 2]).round(2).tolist()
        self._axis = np.eye(self.d)[0].tolist()

    def mesh(self):
        if "curved" in self.features:
            return lsgr.disk_mesh(0.08, radius=0.5)
        if "quadrilaterals" in self.features:
            return fd.RectangleMesh(8, 8, 0.5, 0.5, -0.5, -0.5, quadrilateral=True)
        counts = {1: [32], 2: [8, 8], 3: [8, 3, 3]}[self.d]
        return lsgr.grid_mesh(
            *(np.linspace(-0.5, 0.5, n + 1) for n in counts),
            periodic=[1] if "periodic" in self.features else [],
        )

    def u(self, j, x):
        *k, phase = self._waves[j]
        if "OptimalTransport" in self.features:
            return dot(x, x) / 2 + self.size * self._ripple(x) / 40
        if "periodic" in self.features:
            # For Monge–Ampère, |x|²/2 + u must be convex.
            wave = sin(2 * pi * x[1]) / (30 if "MongeAmpere" in self.features else 3)
            shape = x[0] ** 2 + 0.3 * sin(k[0] * x[0] + phase) * (1 + wave)
        else:
            shape = dot(x, x) + 0.3 * sin(
                dot(as_vector(k[: self.d]), x) + phase + 2 * j
            )
        if "events" in self.features:
            shape += conditional(self.t > DATE, 1, 0) * self._dividend(x)
        return self.size * (shape + (1 + j + x[0]) * sin(self.t) / 2)

    def control(self, j, x):
        """The best control, if there is one, as a vector. It needs A:D²u > 0."""
        has, s = self.features.__contains__, self.sign
        steering = s * self._fade(x) * self.u(j, x).dx(0)
        if has("Finite") or has("recursive"):
            return as_vector([s])
        if has("Interval") or has("Feedback"):
            return as_vector([steering])
        if has("Box"):
            return as_vector([s, steering])
        return as_vector([steering, -s, -steering / 4]) if has("Isaacs") else None

    def _ripple(self, x):
        """It has no slope across the sides of the box, or of the disk."""
        if "curved" in self.features:
            return cos(4 * pi * dot(x, x)) / 6
        waves = [cos((1 + i % 2) * pi * (x[i] + 0.5)) for i in range(self.d)]
        return np.prod(waves) / self.d

    def _dividend(self, x):
        return fd.exp(x[0]) / 3

    def _landing(self, x, z=0):
        """Across the centre, and half as far from it."""
        y = [
            x[i] if i and "periodic" in self.features else -x[i] / 2
            for i in range(self.d)
        ]
        return as_vector([y[0] + z, *y[1:]])

    def events(self):
        def change(j, u, x):
            y, k = self._landing(x), (j + 1) % self.count
            error = u(y, regime=k) - self.u(k, y)
            return u(x) + self.size * self._dividend(x) + error / 2

        changes = [lambda u, x, j=j: change(j, u, x) for j in range(self.count)]
        return {DATE: changes if self.count > 1 else changes[0]}

    def _depth(self, slab, x):
        """Positive in a slab, and negative beside it."""
        low, high = SLABS[slab]
        return (x[0] - low) * (high - x[0]) / (high - low)

    def _gap(self, slab, x):
        return GAP * max_value(-self._depth(slab, x), 0) ** 2

    def _level_set(self, x):
        offset = x - as_vector(TARGET[: self.d] if self.d > 1 else [0.5])
        return dot(offset, offset) - RADIUS**2

    def binding(self):
        """Yield each slab in which a constraint binds, and the side of u it is on."""
        if self.features & {"lower_obstacle", "upper_obstacle"}:
            yield "obstacle", 1 if "lower_obstacle" in self.features else -1
        if "switches" in self.features:
            yield "switch", self.sign
        if self.features & {"Push", "Impulse"}:
            yield "act", self.sign

    def _fade(self, x):
        """What scales the noise and the control, so that a side can confine."""
        if "confined" not in self.features:
            return 1
        if "curved" in self.features:
            return max_value(1 - 4 * dot(x, x), 0)
        return 0.5 - x[0]

    def _A(self, x):
        M = np.eye(self.d) + 0.2 * (1 - np.eye(self.d))
        return self._noise * (1 + sin(x[0]) / 2) * self._fade(x) * fd.as_matrix(M)

    def _b(self, x):
        return -x if "curved" in self.features else -x[0] * as_vector(self._axis)

    def _rest(self, j, x):
        """Return the terms beside the operator's, for the true u."""
        u, has = self.u(j, x), self.features.__contains__
        rest = -AVERAGE if has("ergodic") else 0
        if has("evolve") or has("events"):
            rest -= self.size * (1 + j + x[0]) * cos(self.t) / 2
        if self.features & {*RATES}:
            rest += self._rates(x)[j][1 - j] * (self.u(1 - j, x) - u)
        if has("jumps to a point"):
            rest += self._rate * (self.u(j, self._landing(x)) - u)
        if has("jumps by a law"):
            # The mean of a cubic in the size is exact, and little else is left.
            ends = (
                self.u(j, self._landing(x, 0.05 + z * 0.15 / 3**0.5)) for z in (-1, 1)
            )
            rest += self._rate * (sum(ends) / 2 - u)
        if j == 0:
            for slab, side in self.binding():
                rest += side * 16 * LOAD * max_value(self._depth(slab, x), 0)
            if has("Inside"):
                rest += LOAD * max_value(-self._level_set(x), 0) / RADIUS**2
        return rest

    def _rates(self, x, more=0):
        return [[0, self._rate * (1 + x[0]) + more], [2 + more, 0]]

    def _effort(self, *controls):
        """What the controls add to each rate."""
        if "controlled rates" not in self.features:
            return 0
        return 1 + fd.tanh(sum(a[0] if a.ufl_shape else a for a in controls))

    def _price(self, j, x, *controls):
        """It is what that gains at the true u, so the best controls stay the same."""
        effort = self._effort(*controls)
        return effort * (self.u(1 - j, x) - self.u(j, x))

    def _sides(self, j):
        has, n = self.features.__contains__, as_vector(self._axis)

        def u(x):
            return self.u(j, x)

        def normal(x):
            return x / fd.sqrt(dot(x, x)) if has("curved") else n

        def slope(x):
            return dot(grad(u(x)), normal(x))

        if has("ergodic"):
            if has("curved"):
                return {"ergodic": True, "neumann": slope}
            slopes = {
                2 * i + 1 + up: lambda x, i=i, up=up: (2 * up - 1) * u(x).dx(i)
                for i in range(1 if has("periodic") else self.d)
                for up in (0, 1)
            }
            return {"ergodic": True, "neumann": slopes}
        side = 1 if has("curved") else 2
        sides = {} if has("curved") else {"dirichlet": u}
        if has("Inside") and j == 0:
            return {"dirichlet": {lsgr.Inside(self._level_set): u, "on_boundary": u}}
        if has("Where"):
            part = lsgr.Where(lambda x: x[0] > (0.1 if has("curved") else 0.499))
            if has("OptimalTransport"):
                return {"dirichlet": {part: u, "on_boundary": u}}
            return {"dirichlet": u, "neumann": {part: slope}}
        if has("neumann"):
            return sides | {"neumann": {side: slope}}
        if has("confined"):
            return sides | {"confined": [side]}
        if has("robin"):
            robin = lsgr.Robin(2, lambda x: slope(x) + 2 * u(x))
            return sides | {"robin": {side: robin}}
        if has("oblique"):

            def β(x):
                m = normal(x)
                return (
                    m + as_vector([-m[1], m[0], 0][: self.d]) / 2
                    if self.d > 1
                    else 2 * m
                )

            robin = lsgr.Robin(1, lambda x: dot(grad(u(x)), β(x)) + u(x), β)
            return sides | {"robin": {side: robin}}
        return {"dirichlet": u}

    def _moves(self, j):
        """Return the keywords of the jumps, and of the first regime's constraints."""
        has, found = self.features.__contains__, {}
        if has("jumps to a point"):
            found["jumps"] = lsgr.Jumps(self._rate, self._landing)
        if has("jumps by a law"):
            found["jumps"] = lsgr.Jumps(
                self._rate, self._landing, stats.uniform(-0.1, 0.3)
            )
        if j:
            return found
        for name, side in (("lower_obstacle", 1), ("upper_obstacle", -1)):
            if has(name):
                found[name] = lambda x, side=side: (
                    self.u(0, x) - side * self._gap("obstacle", x)
                )
        if has("Push"):

            def price(x):
                return -self.sign * self.u(0, x).dx(0) + 4 * self._gap("act", x)

            found["actions"] = [lsgr.Push(-as_vector(self._axis), price, self.sense)]
        if has("Impulse"):

            def to(x, z):
                return as_vector([z - 0.42, *[0] * (self.d - 1)])

            def fee(x, z):
                gain = self.sign * (self.u(0, to(x, z)) - self.u(0, x))
                return gain + self._gap("act", x) + 50 * z**2

            found["actions"] = [
                lsgr.Impulse(to, fee, lsgr.Interval(-0.02, 0.03), self.sense)
            ]
        return found

    def _regime(self, j):
        has, s, e = self.features.__contains__, self.sign, as_vector(self._axis)
        c, keywords = 0 if has("ergodic") else 1, self._sides(j) | self._moves(j)

        def linear(x, u, p, H):
            return inner(self._A(x), H) + dot(self._b(x), p) - c * u

        def right_side(more):
            """Return f, given what the operator adds to its linear part."""

            def f(x):
                u = self.u(j, x)
                jet = x, u, grad(u), grad(grad(u))
                return linear(*jet) + more(*jet) + self._rest(j, x)

            return f

        def hjb(controls, more, noise=None, push=None, cost=None):
            """The best of noise × A:H + push × fade × p₀ ∓ cost is `more`."""
            f = right_side(more)
            return lsgr.HJB(
                lambda x, a: self._A(x) * (1 + (noise(a) if noise else 0)),
                lambda x, a: self._b(x) + self._fade(x) * (push(a) if push else 0) * e,
                c,
                lambda x, a: f(x) + s * (cost(a) if cost else 0) + self._price(j, x, a),
                controls,
                sense=self.sense,
                **keywords,
            )

        def steering(x, u, p, H):
            return s * (self._fade(x) * p[0]) ** 2 / 2

        def bending(x, u, p, H):
            return s * abs(inner(self._A(x), H)) / 3

        quadratic = {"push": lambda a: a, "cost": lambda a: a**2 / 2}
        if has("OptimalTransport"):
            extra = {
                k: v
                for k, v in keywords.items()
                if k != "dirichlet" or self.features & {"Inside", "Where"}
            }
            return lsgr.OptimalTransport(
                lambda x: fd.det(grad(grad(self.u(j, x)))), **extra
            )
        if has("MongeAmpere"):
            added = int(has("periodic")) * fd.Identity(self.d)
            return lsgr.MongeAmpere(
                lambda x: fd.det(added + grad(grad(self.u(j, x)))) + self._rest(j, x),
                **keywords,
            )
        if has("Finite"):
            return hjb(lsgr.Finite([-1, 1]), bending, noise=lambda a: a / 3)
        if has("Interval"):
            return hjb(lsgr.Interval(-np.inf, np.inf), steering, **quadratic)
        if has("Feedback"):
            rule = lsgr.Feedback(lambda x, u, p, H: s * self._fade(x) * p[0])
            return hjb(rule, steering, **quadratic)
        if has("Box"):
            return hjb(
                lsgr.Box(lsgr.Finite([-1, 1]), lsgr.Interval(-4, lambda x: 4 + x[0])),
                lambda *jet: steering(*jet) + bending(*jet),
                lambda a: a[0] / 3,
                lambda a: a[1],
                lambda a: a[1] ** 2 / 2,
            )
        if has("Isaacs"):
            # The first player steers, and the second has the noise and a crosswind.
            f = right_side(lambda *jet: steering(*jet) * 3 / 4 - bending(*jet))
            return lsgr.Isaacs(
                lambda x, a, b: self._A(x) * (1 + b[0] / 3),
                lambda x, a, b: self._b(x) + self._fade(x) * (a + b[1]) * e,
                c,
                lambda x, a, b: (
                    f(x) + s * (a**2 / 2 - 2 * b[1] ** 2) + self._price(j, x, a, b)
                ),
                (lsgr.Interval(-9, 9), lsgr.Box(*[lsgr.Interval(-1, 1)] * 2)),
                sense=self.sense,
                **keywords,
            )
        if has("recursive"):
            f = right_side(lambda x, u, p, H: bending(x, u, p, H) - fd.sinh(u))
            return lsgr.HJB(
                lambda x, a: self._A(x) * (1 + a / 3),
                lambda x, a: self._b(x),
                c,
                lambda x, a, u: f(x) + fd.sinh(u) + self._price(j, x, a),
                lsgr.Finite([-1, 1]),
                sense=self.sense,
                **keywords,
            )
        if has("Coupled"):
            return self._coupled(linear)
        if has("eigenvalues"):

            def extremes(x, u, p, H):
                values = lsgr.eigenvalues(H)
                noise = self._noise * self._fade(x) * (values[0] + 2 * values[-1])
                return noise + dot(self._b(x), p) - c * u

            def more(*jet):
                # In 3D there is no gradient through the eigenvalues of data alone.
                gap = extremes(*jet) - linear(*jet)
                return self.size * fd.replace(gap, {self.size: 1})

            f = right_side(more)
            return lsgr.FullyNonlinear(
                lambda x, u, p, H: extremes(x, u, p, H) - f(x), **keywords
            )
        if has("FullyNonlinear") or has("subclass"):

            def more(x, u, p, H):
                return self._fade(x) * fd.sqrt(1 + dot(p, p)) / 2

            f = right_side(more)

            def F(x, u, p, H):
                return linear(x, u, p, H) + more(x, u, p, H) - f(x)

            return (
                Own(rest=F, **keywords)
                if has("subclass")
                else lsgr.FullyNonlinear(F, **keywords)
            )
        if has("controlled rates") and not has("Linear"):
            # Such rates need some control.
            return hjb(lsgr.Finite([-1, 1]), bending, noise=lambda a: a / 3)
        return lsgr.Linear(self._A, self._b, c, right_side(lambda *jet: 0), **keywords)

    def _coupled(self, linear):
        """Return two equations that read each other's value, slope and Hessian."""

        def operator(j, x, u, p, H):
            slopes = self._fade(x) * p[0][0] * p[1][0]
            other = sin(u[1 - j]) / 2 + (slopes + inner(self._A(x), H[1 - j])) / 4
            return linear(x, u[j], p[j], H[j]) + other

        def F(x, *jets):
            u = [self.u(j, x) for j in range(2)]
            true = u, [*map(grad, u)], [grad(grad(v)) for v in u]
            return [
                operator(j, x, *jets) - operator(j, x, *true) - self._rest(j, x)
                for j in range(2)
            ]

        first, second = (self._sides(j) | self._moves(j) for j in range(2))
        each = {name: [value, second.get(name)] for name, value in first.items()}
        for_all = {"jumps", "actions", "ergodic"} & first.keys()
        return lsgr.Coupled(F, 2, **each | {name: first[name] for name in for_all})

    def problem(self):
        regimes = [*map(self._regime, range(self.count))]
        if "rates" in self.features:
            return lsgr.Regimes(regimes, self._rates)
        if "controlled rates" in self.features:
            game = "Isaacs" in self.features
            return lsgr.Regimes(
                regimes,
                (lambda x, a, b: self._rates(x, self._effort(a, b)))
                if game
                else (lambda x, a: self._rates(x, self._effort(a))),
            )
        if "switches" in self.features:

            def costs(x):
                gain = self.sign * (self.u(1, x) - self.u(0, x))
                return [[0, gain + self._gap("switch", x)], [1 - gain, 0]]

            return lsgr.Regimes(regimes, switching_costs=costs, sense=self.sense)
        return regimes[0]

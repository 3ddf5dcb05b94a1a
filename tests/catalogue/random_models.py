"""Random problems with noise of rank one, jumps, impulses and regimes.

In 2D the solution is manufactured. In 1D the data are drawn, so u has layers, kinks and
free boundaries, and the reference is from `intervention`. The seed gives the kind.
"""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.stats import norm

import lsgr_fd as lsgr

from . import doubts, intervention
from .random_control import CELLS, field, sum_of_sines

WHAT = "u", "g", "hessian", "control"
# The points at which the errors are measured, besides the nodes.
POINTS = 2000


class Model(NamedTuple):
    """A problem, and its truth: from points to `WHAT`, by (point, regime, ...)."""

    variant: str
    problem: lsgr.Problem
    d: int
    truth: Callable


def of_formulas(formulas, control=None):
    """Return the truth for a formula of u in each regime, by centred differences."""
    h = 1e-4

    def u(x):
        return np.column_stack([formula(np, x.T) for formula in formulas])

    def gradient(f):
        return lambda x: np.stack(
            [(f(x + e) - f(x - e)) / (2 * h) for e in h * np.eye(x.shape[1])], axis=-1
        )

    def truth(x):
        found = {"u": u(x), "g": gradient(u)(x), "hessian": gradient(gradient(u))(x)}
        return found | ({"control": control(np, x.T)[:, None]} if control else {})

    return truth


def waves(random, d=2):
    """Return the heights, phases and wave vectors of a smooth u."""
    return (
        random.uniform(0.3, 0.8, 3),
        random.uniform(0, 2 * np.pi, 3),
        random.normal(0, 2, (3, d)),
    )


def hessian(u):
    return fd.grad(fd.grad(u))


def unit(angle):
    return fd.as_vector([fd.cos(angle), fd.sin(angle)])


def turning_noise(random):
    """Noise along one direction, which x or the control turns."""
    variant = random.choice(["by x", "by the control", "ridge"])
    u, angle = sum_of_sines(*waves(random)), field(random, 2)
    c, level = random.uniform(0.3, 2), 10 ** random.uniform(-1.5, 0)
    if variant == "by x":
        drift = [field(random, 2) for _ in range(2)]

        def A(x):
            return level * fd.outer(unit(angle(fd, x)), unit(angle(fd, x)))

        def b(x):
            return 0.3 * fd.as_vector([part(fd, x) for part in drift])

        def f(x):
            v = u(fd, x)
            return fd.inner(A(x), hessian(v)) + fd.dot(b(x), fd.grad(v)) - c * v

        problem = lsgr.Linear(A=A, b=b, c=c, f=f, dirichlet=lambda x: u(fd, x))
        return Model(variant, problem, 2, of_formulas([u]))
    if variant == "ridge":
        θ, shift = random.uniform(0, np.pi), random.uniform(-0.5, 0.5)
        n, c, f = [float(np.cos(θ)), float(np.sin(θ))], 0, 0

        def u(m, x):
            return abs(n[0] * x[0] + n[1] * x[1] - shift)
    else:

        def f(x, a):
            H = hessian(u(fd, x))
            gap = fd.sqrt((H[0, 0] - H[1, 1]) ** 2 + 4 * H[0, 1] ** 2)
            return level * (fd.tr(H) - gap) / 2 - c * u(fd, x)

    problem = lsgr.HJB(
        A=lambda x, a: level * fd.outer(unit(a), unit(a)),
        c=c,
        f=f,
        controls=lsgr.Interval(0, np.pi, periodic=True),
        sense="inf",
        dirichlet=lambda x: u(fd, x),
    )
    return Model(variant, problem, 2, of_formulas([u]))


def noise_by_gradient(random):
    """Noise along ∇u, as in tug of war, or across it, as in motion by curvature."""
    variant = random.choice(
        ["along, with a peak", "across, with a peak", "along", "across"]
    )
    x0, y0 = random.uniform(-0.5, 0.5, 2).tolist()
    heights, phases, k = waves(random)
    # The slope outweighs the ripples, so ∇u does not vanish.
    ripples = sum_of_sines(0.6 * heights / (heights @ np.hypot(*k.T)), phases, k)
    θ, c = random.uniform(0, 2 * np.pi), random.uniform(0, 1)
    n = [float(np.cos(θ)), float(np.sin(θ))]

    def u(m, x):
        if "peak" in variant:
            return -((x[0] - x0) ** 2 + (x[1] - y0) ** 2) / 2
        return n[0] * x[0] + n[1] * x[1] + ripples(m, x)

    def operator(p, H):
        along = fd.dot(p, H * p) / (fd.dot(p, p) + 1e-8)
        return along if "along" in variant else fd.tr(H) - along

    def F(x, v, p, H):
        w = u(fd, x)
        f = -1 if "peak" in variant else operator(fd.grad(w), hessian(w))
        return operator(p, H) - c * (v - w) - f

    problem = lsgr.FullyNonlinear(F, dirichlet=lambda x: u(fd, x))
    return Model(variant, problem, 2, of_formulas([u]))


def manufactured(random, u, other, **more):
    """Return an HJB problem that u solves, and its best control.

    `other(x, a)` is what the jumps or the changes of regime add to the left side.
    """
    level, c = 10 ** random.uniform(-2.5, -0.5), random.uniform(0.3, 1)
    drift, best, price = field(random, 2), field(random, 2), random.uniform(0.5, 2)

    def control(m, x):
        return 0.35 * best(m, x)

    def b(x, a):
        return fd.as_vector([0.5 * drift(fd, x), a])

    def f(x, a):
        v = u(fd, x)
        local = level * fd.div(fd.grad(v)) + fd.dot(b(x, a), fd.grad(v)) - c * v
        return local + other(x, a) + price * (a - control(fd, x)) ** 2

    given = {"dirichlet": lambda x: u(fd, x)} | more
    given.setdefault("controls", lsgr.Interval(-1, 1))
    return lsgr.HJB(A=level, b=b, c=c, f=f, **given), control


def jumps(random):
    """Jumps of a normal law or of a few sizes, or of a size that is the control."""
    variant = random.choice(["drawn", "normal", "controlled"], p=[0.5, 0.3, 0.2])
    if variant == "drawn":
        return drawn(random, variant, jumps=True)
    heights, phases, k = waves(random)
    u, rate = sum_of_sines(heights, phases, k), 10 ** random.uniform(-0.5, 1)
    way = random.normal(0, 1, 2) * 10 ** random.uniform(-1.5, -0.5)

    def to(x, z):
        return x + z * fd.as_vector(way.tolist())

    if variant == "normal":
        mean, along = random.uniform(-1, 1), k @ way
        landed = sum_of_sines(
            heights * np.exp(-(along**2) / 2), phases + mean * along, k
        )
        jump, more = lsgr.Jumps(rate, to, norm(mean, 1)), {}
    else:
        jump = lsgr.Jumps(rate, lambda x, alpha: to(x, alpha))
        more = {"controls": lsgr.Interval(-1, 1, samples=8)}

    def other(x, a):
        after = landed(fd, x) if variant == "normal" else u(fd, to(x, a))
        return rate * (after - u(fd, x))

    problem, control = manufactured(random, u, other, jumps=jump, **more)
    return Model(variant, problem, 2, of_formulas([u], control))


def impulses(random):
    """Impulses with a fixed and a proportional cost, with or without jumps."""
    with_jumps = random.random() < 0.3
    return drawn(random, "and jumps" if with_jumps else "alone", with_jumps, True)


def regimes(random):
    """Two regimes that change at random, or also at will."""
    variant = random.choice(["drawn", "switches", "manufactured"])
    if variant != "manufactured":
        return drawn(random, variant, count=2, switches=variant == "switches")
    u = [sum_of_sines(*waves(random)) for _ in range(2)]
    rates = (10 ** random.uniform(-1, 1, 2)).tolist()
    members, controls = zip(
        *(
            manufactured(
                random,
                u[j],
                lambda x, a, j=j: rates[j] * (u[1 - j](fd, x) - u[j](fd, x)),
            )
            for j in range(2)
        ),
        strict=True,
    )

    def truth(x):
        best = np.column_stack([control(np, x.T) for control in controls])
        return of_formulas(u)(x) | {"control": best}

    problem = lsgr.Regimes([*members], [[0, rates[0]], [rates[1], 0]])
    return Model(variant, problem, 2, truth)


def drawn(random, variant, jumps=False, impulses=False, count=1, switches=False):
    """Return a problem on (−1, 1) with reflecting ends, and a quadratic control."""
    line = intervention.Line(
        noises=(10 ** random.uniform(-2.7, -0.7, count)).tolist(),
        drifts=[field(random, 1) for _ in range(count)],
        costs=[field(random, 1) for _ in range(count)],
        price=random.uniform(0.3, 2),
        discount=random.uniform(0.2, 1),
        change_rate=10 ** random.uniform(-1, 0.5) * (count > 1),
        jump_rate=10 ** random.uniform(-0.5, 1) * jumps,
        sizes=random.normal(0, 10 ** random.uniform(-1.7, -0.3), 3),
        fixed=10 ** random.uniform(-2, -0.7) if impulses else np.inf,
        proportional=random.uniform(0, 0.3),
        switching=10 ** random.uniform(-2, -0.7) if switches else np.inf,
    )
    jump = lsgr.Jumps(line.jump_rate, lambda x, z: [x[0] + z], line.sizes)
    impulse = impulses and lsgr.Impulse(
        lambda x, z: [z],
        lambda x, z: line.fixed + line.proportional * abs(z - x[0]),
        lsgr.Interval(-1, 1),
    )
    members = [
        lsgr.HJB(
            A=line.noises[j],
            b=lambda x, a, j=j: [line.drifts[j](fd, x) / 2 + a],
            c=line.discount,
            f=lambda x, a, j=j: -line.costs[j](fd, x) - line.price * a**2,
            controls=lsgr.Interval(-1, 1),
            sense="inf",
            neumann=0,
            jumps=[jump] * jumps,
            actions=[impulse] * impulses,
        )
        for j in range(count)
    ]
    off = 1 - np.eye(2)
    costs = {"switching_costs": line.switching * off} if switches else {}
    problem = (
        lsgr.Regimes(members, line.change_rate * off, **costs)
        if count > 1
        else members[0]
    )
    return Model(variant, problem, 1, lambda x: intervention.truth(line, x[:, 0]))


KINDS = turning_noise, noise_by_gradient, jumps, impulses, regimes


def draw(seed):
    """Return the model of a seed."""
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))


def judge(seed):
    """Return what was measured on one problem, with the promises that it breaks.

    For each of `WHAT` it has the largest error, and the largest estimate of that, both
    over the range of u or over the largest size of the others.
    """
    model = draw(seed)
    d, n = model.d, CELLS[model.d]
    row = {"seed": seed, "kind": KINDS[seed % len(KINDS)].__name__}
    row |= {"variant": str(model.variant)}
    mesh = fd.IntervalMesh(n, -1, 1) if d == 1 else fd.RectangleMesh(n, n, 1, 1, -1, -1)
    with doubts() as said:
        try:
            solution = lsgr.solve(model.problem, mesh)
        except (lsgr.ConvergenceError, ValueError) as error:
            return row | {"faults": ["fails"], "message": str(error)}
    nodes = np.stack(np.meshgrid(*[np.linspace(-1, 1, 2 * n + 1)] * d), -1)
    between = np.random.default_rng(seed).uniform(-1, 1, (POINTS, d))
    x = np.vstack([nodes.reshape(-1, d), between])
    truth = model.truth(x)
    if model.variant == "ridge":
        del truth["hessian"]
    for what, exact in truth.items():
        size = np.ptp(exact) if what == "u" else abs(exact).max()
        found = solution.evaluate(x, what).reshape(exact.shape)
        estimate = solution.evaluate_error(x, what)
        row[what] = abs(found - exact).max() / size, estimate.max() / size
    error, warned = row["u"][0], bool(said)
    faults = {"silently wrong": error > 0.03 and not warned}
    faults |= {"false alarm": error < 0.005 and warned}
    faults = [name for name, broken in faults.items() if broken]
    return row | {"faults": faults, "method": solution.method, "warned": warned}

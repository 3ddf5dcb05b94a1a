"""Cases in which every two features meet, and the checks of their answers."""

import itertools
import random
import re
import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)

import lsgr_fd as lsgr

from . import doubts
from .manufactured import AVERAGE, END, RATES, SLABS, Manufactured

HJB = ("Finite", "Interval", "Box", "Feedback", "recursive", "Isaacs")
NOISE_CONTROLLED = ("Finite", "Box", "recursive", "Isaacs")
GENERAL = ("FullyNonlinear", "subclass", "eigenvalues")
MAPS = ("MongeAmpere", "OptimalTransport")
SIDES = ("neumann", "robin", "oblique", "confined", "ergodic")
REGIMES, JUMPS = (*RATES, "switches"), ("jumps to a point", "jumps by a law")
ACTIONS, OBSTACLES = ("Push", "Impulse"), ("lower_obstacle", "upper_obstacle")
IN_TIME = ("evolve", "events")
# A case has one feature of each row. The first of each is the plainest.
CHOICES = (
    ("auto", "least_squares", "weak", "monotone"),
    ("Linear", *HJB, *GENERAL, *MAPS, "Coupled"),
    ("dirichlet", "Where", "Inside", *SIDES),
    ("triangles", "1D", "3D", "quadrilaterals", "curved", "periodic"),
    ("solve", *IN_TIME, "adaptive"),
    ("one regime", *REGIMES),
    ("no jumps", *JUMPS),
    ("no actions", *ACTIONS),
    ("no obstacle", *OBSTACLES),
    ("no gradient", "gradient"),
    ("not followed", "process"),
)
PLAIN = frozenset(row[0] for row in CHOICES)
COUPLED = (*REGIMES, *JUMPS, *ACTIONS)
# What may be refused: one feature of each group, and words that the error must hold.
_REFUSALS = (
    ("`neumann`|`robin`|`confined`|`ergodic`", ["OptimalTransport"], SIDES),
    ("`confined`", ["MongeAmpere"], ["confined"]),
    ("`jumps`|`actions`|_obstacle`|regime", MAPS, (*COUPLED, *OBSTACLES)),
    ("`dirichlet`", ["OptimalTransport"], ["Where", "Inside"]),
    ("OptimalTransport", ["OptimalTransport"], IN_TIME),
    ("OptimalTransport", ["OptimalTransport"], ["weak"], ["gradient"]),
    ("periodic", ["OptimalTransport"], ["periodic"]),
    ("Monge–Ampère", ["OptimalTransport"], ["monotone"]),
    ("`Inside`", ["MongeAmpere"], ["Inside"]),
    ("`confined`", ["subclass"], ["confined"]),
    (
        "needs the",
        ["least_squares"],
        (*COUPLED, *OBSTACLES, "confined", "ergodic", "Inside"),
    ),
    ("needs the monotone", ["weak"], (*ACTIONS, "switches", "Inside")),
    ("`ergodic`", ["weak"], ["ergodic"], (*RATES, *JUMPS)),
    ("`ergodic`", ["ergodic"], (*IN_TIME, *OBSTACLES, "recursive")),
    ("tape", ["adaptive"], ["gradient"]),
    ("quadrilateral", ["adaptive"], ["quadrilaterals"]),
    ("no random process", ["process"], (*GENERAL, *MAPS, "Coupled")),
    ("no set of controls", ["controlled rates"], ("Linear", "Feedback", *GENERAL)),
    ("cannot be a regime", ["Coupled"], REGIMES),
    ("`ergodic`|`actions`|`Inside`", ["Coupled"], ("ergodic", *ACTIONS, "Inside")),
    ("`Coupled`", ["Coupled"], ["least_squares", "monotone"]),
    ("`events`", ["process"], ["events"]),
)
REFUSED = {
    frozenset(features): words
    for words, *groups in _REFUSALS
    for features in itertools.product(*groups)
}
# An answer is right if it is within this part of the range of u. The library promises a
# warning beyond that, and it is a false alarm below the second.
RIGHT, CLEARLY_RIGHT = 0.02, 0.002
# An error that is warned of may be this large on these coarse meshes.
ROUGH = 0.1
# `max_error` may be this many times too small, unless the error is below the second.
OPTIMISM, NEGLIGIBLE = 5, 1e-3
# A file's mesh is numbered anew, so sums are rounded differently.
SAME = 1e-6
PATHS = 1000


def pairs_in(features):
    return {frozenset(pair) for pair in itertools.combinations(features, 2)}


def is_served(features):
    return not any(refused <= features for refused in REFUSED)


def served_cases(seed):
    """Yield cases, each with many new pairs, until every served pair has been met."""
    draw = random.Random(seed)
    left = [
        frozenset(pair)
        for rows in itertools.combinations(CHOICES, 2)
        for pair in itertools.product(*rows)
        if is_served(set(pair))
    ]
    draw.shuffle(left)
    while left:
        case, wanted = set(left[0]), set(left)
        for row in draw.sample(CHOICES, len(CHOICES)):
            if case.isdisjoint(row):
                options = [
                    f for f in draw.sample(row, len(row)) if is_served(case | {f})
                ]
                case.add(max(options, key=lambda f: len(pairs_in(case | {f}) & wanted)))
        yield frozenset(case - PLAIN)
        met = pairs_in(case)
        left = [pair for pair in left if pair not in met]


def sample(seed):
    """Yield a few of those cases, by their numbers, among which every feature is."""
    cases = dict(enumerate(served_cases(seed)))
    left = frozenset().union(*cases.values())
    # In three dimensions, these take most of the time of the whole sweep.
    cheap = [
        n
        for n, case in cases.items()
        if "3D" not in case or case.isdisjoint({"adaptive", "weak", "Box", "process"})
    ]
    while left:
        number = max(cheap, key=lambda n: len(cases[n] & left))
        assert cases[number] & left, left
        yield number, cases[number]
        left -= cases[number]


def check_refusal(features, seed=0):
    """Raise `AssertionError` unless these features are refused, by name."""
    try:
        check(features, seed)
    except (ValueError, TypeError, NotImplementedError) as error:
        assert re.search(REFUSED[features], str(error)), error
        return "refused"
    raise AssertionError("It is served, and right. Take it out of the refusals.")


def check(features, seed=0):
    """Raise `AssertionError` unless these features give the right answer.

    That is u, g, the policy, a density, the paths' mean and a gradient, before and
    after saving and loading.
    """
    case = Manufactured(features, seed)
    problem, mesh = case.problem(), case.mesh()
    with doubts() as said, set_working_tape():
        if "gradient" in features:
            continue_annotation()
        try:
            control, run = Control(case.size), _solved(case, problem, mesh)
            parts = _parts(case, last := run[-1])
            if "gradient" in features:
                moment = _moment([part.u for part in parts], mesh)
        finally:
            pause_annotation()
        if "gradient" in features:
            _check_gradient(case, ReducedFunctional(moment, control), mesh)
    loaded = [*map(_reloaded, run if "process" in features else run[-1:])]
    _check_same(_readings(case, last), _readings(case, loaded[-1]))
    if "process" in features:
        steady = features.isdisjoint(IN_TIME)
        _check_same(
            _followed(case, problem, last if steady else run),
            _followed(case, problem, loaded[-1] if steady else loaded),
        )
    if "gradient" in features and features.isdisjoint(IN_TIME):
        _check_gradient_from(case, problem, loaded[-1])
    last = loaded[-1]
    error, span = _error(case, last)
    estimate = last.max_error / span
    report = f"{last.method}, error {error:.1e}, max_error {estimate:.1e}"
    assert error < (ROUGH if said else RIGHT), report
    assert error > CLEARLY_RIGHT or not said, (report, said)
    assert error < max(OPTIMISM * estimate, NEGLIGIBLE), report
    if "ergodic" in features:
        assert abs(last.ergodic_constant - AVERAGE) < ROUGH * AVERAGE, last
    _check_constraints(case, _parts(case, last)[0])
    doubted = _check_policy(case, _parts(case, last)[0])
    return report + ", warned" * bool(said) + ", control in doubt" * doubted


def _parts(case, solution):
    return [*solution] if case.count > 1 else [solution]


def _method(features):
    return next(iter(features & {*CHOICES[0]}), "auto")


def _solved(case, problem, mesh):
    """Return the solutions that the driver gives."""
    features = case.features
    method = _method(features)
    if "adaptive" in features:
        nodes = fd.FunctionSpace(mesh, "CG", 2).dim()
        dofs = 2 ** max(case.d, 2) * nodes * (1 + case.d) * case.count
        found = lsgr.solve_adaptive(problem, mesh, method=method, max_dofs=dofs)
        assert len(found) > 1, "Nothing was refined."
        return found
    if features.isdisjoint(IN_TIME):
        return [lsgr.solve(problem, mesh, method=method)]
    initial = [lambda x, j=j: case.u(j, x) for j in range(case.count)]
    # Differences of fresh runs need fixed steps, and a hundred coupled ones are slow.
    given = not features.isdisjoint({"gradient", *COUPLED})
    run = lsgr.evolve(
        problem,
        mesh,
        initial=initial if case.count > 1 else initial[0],
        times=np.linspace(0, END, 5),
        time=case.t,
        time_error=np.inf if given else None,
        events=case.events() if "events" in features else None,
        method=method,
    )
    return [solution for _, solution in run]


def _true(case, mesh):
    """Return the true u of each regime, as Functions of one degree more.

    It has the mean zero if its constant is free.
    """
    V, x = fd.FunctionSpace(mesh, "CG", 3), fd.SpatialCoordinate(mesh)
    found = [fd.Function(V).interpolate(case.u(j, x)) for j in range(case.count)]
    if not case.features.isdisjoint({"ergodic", "OptimalTransport"}):
        mean = np.mean([fd.assemble(u * fd.dx) for u in found])
        mean /= fd.assemble(1 * fd.dx(mesh))
        for u in found:
            u.dat.data[:] -= mean
    return found


def _error(case, solution):
    """Return the largest error as a part of the range of u, and that range."""
    true, comm = _true(case, solution.mesh), solution.mesh.comm
    found = [
        fd.Function(true[0].function_space()).interpolate(part.u)
        for part in _parts(case, solution)
    ]
    true, found = (
        np.hstack(comm.allgather(np.array([u.dat.data_ro for u in fields])))
        for fields in (true, found)
    )
    return abs(found - true).max() / np.ptp(true), np.ptp(true)


def _moment(fields, mesh):
    x = fd.SpatialCoordinate(mesh)
    return fd.assemble((1 + x[0] + 4 * x[0] ** 2) * sum(fields) * fd.dx(degree=6))


def _check_gradient(case, functional, mesh):
    """The true u is affine in `size`, so its derivative is a difference."""
    found, moments = float(functional.derivative(apply_riesz=True)), []
    for size in (0, 1):  # It ends at the size that it had.
        case.size.assign(size)
        moments.append(_moment(true := _true(case, mesh), mesh))
    allowed = RIGHT * _moment(map(abs, true), mesh)
    assert abs(found - (moments[1] - moments[0])) < allowed, (found, moments)


def _check_gradient_from(case, problem, loaded):
    """A solve that starts from a file, on its mesh, has the right gradient too."""
    with doubts(), set_working_tape():
        continue_annotation()
        try:
            control, method = Control(case.size), _method(case.features)
            again = lsgr.solve(
                problem, loaded.mesh, initial_guess=loaded, method=method
            )
            moment = _moment([part.u for part in _parts(case, again)], loaded.mesh)
        finally:
            pause_annotation()
        _check_gradient(case, ReducedFunctional(moment, control), loaded.mesh)


def _free_points(case):
    """Return points where no constraint binds, off the nodes and the target."""
    slabs = [SLABS[slab] for slab, _ in case.binding()]
    return [
        [x, 0.01, 0.07][: case.d]
        for x in (-0.44, -0.26, 0.01, 0.26)
        if not any(low < x < high for low, high in slabs)
    ]


def _readings(case, solution):
    """Return what a user reads of each regime at points, by its name."""
    points = [[x, 0.11, 0.07][: case.d] for x in np.linspace(-0.45, 0.46, 9)]
    return {
        (j, what): part.evaluate(points, what)
        for j, part in enumerate(_parts(case, solution))
        for what in ("u", "g", "hessian", "control", "contact", "action", "impulse")
        if what == "hessian" or getattr(part, what) is not None
    }


def _check_same(before, after):
    assert before.keys() == after.keys()
    for name, values in before.items():
        # A loaded solution interpolates its control, where the original searches.
        tolerance = RIGHT if name[-1] == "control" else SAME
        np.testing.assert_allclose(
            after[name], values, tolerance, tolerance, err_msg=f"{name} after `load`"
        )


def _check_policy(case, first):
    """The gradient g and the control are the true ones; return whether one is not.

    That is allowed only for a control of the noise beside a constraint, which reads a
    D²u that one cell cannot resolve, and only if `evaluate_error` gives its full error.
    """
    x, points = fd.SpatialCoordinate(first.mesh), _free_points(case)
    true = {"g": fd.grad(case.u(0, x)), "control": case.control(0, x)}
    doubted = False
    for what, formula in true.items():
        if formula is not None:
            family = "DQ" if "quadrilaterals" in case.features else "DG"
            V = fd.VectorFunctionSpace(first.mesh, family, 2, dim=len(formula))
            evaluator = fd.PointEvaluator(first.mesh, points)
            wanted = evaluator.evaluate(fd.Function(V).interpolate(formula))
            found = first.evaluate(points, what).reshape(wanted.shape)
            errors = abs(found - wanted)
            if what == "control" and any(case.binding()) and errors.max() >= ROUGH:
                doubted = not case.features.isdisjoint(NOISE_CONTROLLED)
                errors -= doubted * first.evaluate_error(points, what).reshape(
                    errors.shape
                )
            assert errors.max() < ROUGH, (what, found, wanted)
    return doubted


def _check_constraints(case, first):
    """Each constraint is reported in the middle of its slab."""
    for slab, side in case.binding():
        point = [[sum(SLABS[slab]) / 2 + 0.01, 0.11, 0.07][: case.d]]
        if slab == "obstacle":
            assert first.evaluate(point, "contact") == -side, slab
        else:
            # A regime's number is counted on from the actions.
            regime = 1 + (not case.features.isdisjoint(ACTIONS))
            assert first.evaluate(point, "action") == regime * (slab == "switch"), slab


def _followed(case, problem, solutions):
    """Return the paths' means and the density's moments, by their names.

    The paths' mean value must be u, and the density must be where they are.
    """
    last = solutions[-1] if isinstance(solutions, list) else solutions
    start, times = (
        [[0.45 - 0.9 * (case.d == 1), 0.05, 0.05][: case.d]],
        [0, 0.2],
    )
    paths = lsgr.simulate(
        problem, solutions, start=start, times=times, paths=PATHS, seed=0
    )
    value, u = paths.value, last.evaluate(start).flat[0]
    allowed = 4 * value.std() / PATHS**0.5 + RIGHT * _error(case, last)[1]
    assert abs(value.mean() - u) < allowed, (paths, u)
    found = {("value",): value.mean(), ("end",): paths.x[:, -1].mean(axis=0)}
    initial = [lsgr.At(start), 0] if case.count > 1 else lsgr.At(start)
    *_, (_, density) = lsgr.evolve_density(
        problem, solutions, initial=initial, times=times, warn=False
    )
    x, parts = fd.SpatialCoordinate(last.mesh), density if case.count > 1 else [density]
    found[("exited",)] = exited = sum(sum(part.exited.values()) for part in parts)
    assert abs(exited + fd.assemble(sum(parts) * fd.dx) - 1) < 1e-8, exited
    # A Robin side takes mass, where it only discounts a path.
    if not case.features.isdisjoint({"robin", "oblique"}):
        return found
    for j, part in enumerate(parts):
        here = np.isinf(paths.exit_time) & (paths.regime[:, -1] == j)
        for power in (0, 1):
            mass = fd.assemble(x[0] ** power * part * fd.dx)
            counted = (here * paths.x[:, -1, 0] ** power).mean()
            assert abs(mass - counted) < ROUGH, (j, power, mass, counted)
            found[j, f"moment {power}"] = mass
    return found


def _reloaded(solution):
    comm = solution.mesh.comm
    with tempfile.TemporaryDirectory() as folder:
        solution.save(path := Path(comm.bcast(folder), "solution.h5"))
        loaded = lsgr.load(path)
        comm.barrier()
    assert loaded.max_error == solution.max_error and loaded.time == solution.time
    return loaded


def name_of(features):
    return ", ".join(f for row in CHOICES for f in row if f in features) or "plain"

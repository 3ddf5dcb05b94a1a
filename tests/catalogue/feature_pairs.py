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
from .manufactured import AVERAGE, END, SLABS, Manufactured

HJB = ("Finite", "Interval", "Box", "Feedback", "recursive", "Isaacs")
GENERAL, MAPS = ("FullyNonlinear", "subclass"), ("MongeAmpere", "OptimalTransport")
SIDES = ("neumann", "robin", "oblique", "confined", "ergodic")
REGIMES, JUMPS = ("rates", "switches"), ("jumps to a point", "jumps by a law")
ACTIONS, OBSTACLES = ("Push", "Impulse"), ("lower_obstacle", "upper_obstacle")
IN_TIME = ("evolve", "events")
# A case has one feature of each row. The first of each is the plainest.
CHOICES = (
    ("auto", "least_squares", "weak", "monotone"),
    ("Linear", *HJB, *GENERAL, *MAPS),
    ("dirichlet", "Where", "Inside", *SIDES),
    ("triangles", "1D", "3D", "quadrilaterals", "curved", "periodic"),
    ("solve", *IN_TIME, "adaptive"),
    ("one regime", *REGIMES),
    ("no jumps", *JUMPS),
    ("no actions", *ACTIONS),
    ("no obstacle", *OBSTACLES),
    ("no gradient", "gradient"),
    ("not followed", "process"),
    ("not saved", "saved"),
)
PLAIN = frozenset(row[0] for row in CHOICES)
COUPLED = (*REGIMES, *JUMPS, *ACTIONS)
# What may be refused: one feature of each group, and words that the error must hold.
_REFUSALS = (
    ("`neumann`|`robin`|`confined`|`ergodic`", MAPS, SIDES),
    ("`jumps`|`actions`|_obstacle`|regime", MAPS, (*COUPLED, *OBSTACLES)),
    ("`dirichlet`", ["OptimalTransport"], ["Where", "Inside"]),
    ("OptimalTransport", ["OptimalTransport"], IN_TIME),
    ("OptimalTransport", ["OptimalTransport"], ["weak"], ["gradient"]),
    ("periodic", MAPS, ["periodic"]),
    ("Monge–Ampère", MAPS, ["monotone"]),
    ("`Inside`", ["MongeAmpere"], ["Inside"]),
    ("`confined`", ["subclass"], ["confined"]),
    (
        "needs the",
        ["least_squares"],
        (*COUPLED, *OBSTACLES, "confined", "ergodic", "Inside"),
    ),
    ("needs the monotone", ["weak"], (*ACTIONS, "switches", "Inside")),
    ("`ergodic`", ["weak"], ["ergodic"], ("rates", *JUMPS)),
    ("`ergodic`", ["ergodic"], (*IN_TIME, *OBSTACLES, "recursive")),
    ("tape", ["adaptive"], ["gradient"]),
    ("quadrilateral", ["adaptive"], ["quadrilaterals"]),
    ("no random process", ["process"], (*GENERAL, *MAPS)),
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
    """Raise `AssertionError` unless these features give the right answer."""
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
    if "process" in features:
        _check_process(case, problem, last if features.isdisjoint(IN_TIME) else run)
    if "saved" in features:
        last = _reloaded(last)
    error, span = _error(case, last)
    estimate = last.max_error / span
    report = f"{last.method}, error {error:.1e}, max_error {estimate:.1e}"
    assert error < (ROUGH if said else RIGHT), report
    assert error > CLEARLY_RIGHT or not said, (report, said)
    assert error < max(OPTIMISM * estimate, NEGLIGIBLE), report
    if "ergodic" in features:
        assert abs(last.ergodic_constant - AVERAGE) < ROUGH * AVERAGE, last
    _check_constraints(case, _parts(case, last)[0])
    return report + ", warned" * bool(said)


def _parts(case, solution):
    return [*solution] if case.count > 1 else [solution]


def _solved(case, problem, mesh):
    """Return the solutions that the driver gives."""
    features = case.features
    method = next(iter(features & {*CHOICES[0]}), "auto")
    if "adaptive" in features:
        nodes = fd.FunctionSpace(mesh, "CG", 2).dim()
        dofs = 2 ** max(case.d, 2) * nodes * (1 + case.d) * case.count
        found = lsgr.solve_adaptive(problem, mesh, method=method, max_dofs=dofs)
        assert len(found) > 1, "Nothing was refined."
        return found
    if features.isdisjoint(IN_TIME):
        return [lsgr.solve(problem, mesh, method=method)]
    initial = [lambda x, j=j: case.u(j, x) for j in range(case.count)]
    run = lsgr.evolve(
        problem,
        mesh,
        initial=initial if case.count > 1 else initial[0],
        times=np.linspace(0, END, 5),
        time=case.t,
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
    for size in (0, 1):
        case.size.assign(size)
        moments.append(_moment(true := _true(case, mesh), mesh))
    allowed = RIGHT * _moment(map(abs, true), mesh)
    assert abs(found - (moments[1] - moments[0])) < allowed, (found, moments)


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


def _check_process(case, problem, solutions):
    """The paths' mean value is u, and the density is where they are."""
    last = solutions[-1] if isinstance(solutions, list) else solutions
    start, times = (
        [[0.45 - 0.9 * (case.d == 1), 0.05, 0.05][: case.d]],
        np.linspace(0, 0.2, 81),
    )
    paths = lsgr.simulate(
        problem, solutions, start=start, times=times, paths=PATHS, seed=0
    )
    value, u = paths.value, last.evaluate(start).flat[0]
    allowed = 4 * value.std() / PATHS**0.5 + RIGHT * _error(case, last)[1]
    assert abs(value.mean() - u) < allowed, (paths, u)
    # A Robin side takes mass, where it only discounts a path.
    if not case.features.isdisjoint({"robin", "oblique"}):
        return
    initial = [lsgr.At(start), 0] if case.count > 1 else lsgr.At(start)
    *_, (_, density) = lsgr.evolve_density(
        problem, solutions, initial=initial, times=times[::10], warn=False
    )
    x = fd.SpatialCoordinate(last.mesh)
    for j, part in enumerate(density if case.count > 1 else [density]):
        here = np.isinf(paths.exit_time) & (paths.regime[:, -1] == j)
        for power in (0, 1):
            mass = fd.assemble(x[0] ** power * part * fd.dx)
            counted = (here * paths.x[:, -1, 0] ** power).mean()
            assert abs(mass - counted) < ROUGH, (j, power, mass, counted)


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

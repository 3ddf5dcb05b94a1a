"""The functional as UFL is the one that the element loops minimise."""

import numpy as np
import pytest
from catalogue import doubts, exact_solutions
from firedrake import *
from helpers import bent, difference, max_error, unit_square

import lsgr_fd as lsgr
from lsgr_fd.schemes.stage import Stage

DIRECT = {"snes_rtol": 1e-10, "snes_linesearch_type": "none"} | lsgr.configs.direct()


def wave(x):
    return exp(x[0] / 2 + x[1] ** 2 / 3) + x[0] ** 2


def steered(controls):
    return lsgr.HJB(
        A=lambda x, a: 1 + x[0] + a**2,
        b=lambda x, a: [a, 1],
        c=2,
        f=lambda x, a: 3 + a**2,
        controls=controls,
        dirichlet=wave,
    )


PROBLEMS = {
    "linear": lsgr.Linear(
        lambda x: [[2 + x[0], x[1]], [x[1], 3]],
        [5, 1],
        9,
        1,
        dirichlet={1: wave},
        neumann={2: 1},
        robin=lsgr.Robin(2, lambda x: x[0]),
    ),
    "monge_ampere": exact_solutions.smooth()[0],
    "nonlinear": lsgr.FullyNonlinear(
        lambda x, u, p, H: 3 * tr(H) + atan(H[0, 0]) - u**3 - 9, wave
    ),
    "finite": steered(lsgr.Finite([Constant(-1), 0.5])),
    "moving_end": steered(lsgr.Interval(lambda x: x[0] / 9, 2)),
    "feedback": lsgr.HJB(
        1,
        lambda x, a: -a,
        f=lambda x, a: dot(a, a) / 2 + 2,
        controls=lsgr.Feedback(lambda x, u, p, H: -p),
        dirichlet=wave,
    ),
}


def function_on(mesh, *others):
    V, G = FunctionSpace(mesh, "CG", 2), VectorFunctionSpace(mesh, "CG", 2)
    return Function(MixedFunctionSpace([V, G, *others]))


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_forms_are_the_element_loops(name):
    mesh = bent(unit_square(5), 2) if name == "monge_ampere" else unit_square(5)
    solver = lsgr.Solver(PROBLEMS[name], mesh, method="least_squares", warn=False)
    theirs, z = solver.solve(), function_on(mesh)
    z.sub(0).assign(theirs.u), z.sub(1).assign(theirs.g)
    z.sub(1).dat.data[:] *= 1.01
    system, form = lsgr.System(PROBLEMS[name], z), solver._run.scheme.form
    at = form.linearise(np.column_stack(z.dat.data_ro), Stage())
    assert assemble(system.energy) == pytest.approx(at.energy, rel=1e-6)
    assembler = form.assembler()
    assembler.vector(at, vector := assembler.allocate("aij").createVecLeft())
    rows = np.column_stack(assemble(system.residual, bcs=system.bcs).dat.data_ro)
    assert abs(rows.ravel() - vector.array).max() < 1e-5 * abs(rows).max()

    problem = NonlinearVariationalProblem(
        system.residual, z, system.bcs, system.jacobian
    )
    NonlinearVariationalSolver(
        problem,
        solver_parameters=DIRECT | {"snes_rtol": 1e-6},
        pre_function_callback=system.update,
    ).solve()
    ours = system.solution(warn=False)
    assert difference(ours.u, theirs.u) < 0.05 * theirs.max_error + 1e-7
    assert ours.estimate == pytest.approx(theirs.estimate, rel=0.01)
    assert ours.max_error == pytest.approx(theirs.max_error, rel=0.1)


def test_two_coupled_equations_are_one_newton_solve():
    """Here u = |x|² and w = 1 + x² solve Δu = 4 + w − w*, Δw = 2 + u² − u*²."""
    z = function_on(mesh := unit_square(3), *function_on(mesh).function_space())
    u, _, w, _ = split(z)
    exact = [lambda x: dot(x, x), lambda x: 1 + x[0] ** 2]
    sources = lambda x: 4 + w - exact[1](x), lambda x: 2 + u**2 - exact[0](x) ** 2
    first, second = (
        lsgr.System(lsgr.Linear(1, f=f, dirichlet=r), z, fields=(i, i + 1))
        for f, r, i in zip(sources, exact, (0, 2), strict=True)
    )
    solve(
        first.residual + second.residual == 0,
        z,
        first.bcs + second.bcs,
        J=first.jacobian + second.jacobian,
        solver_parameters=DIRECT | {"pc_type": "lu", "snes_max_it": 5},
    )
    for system, formula in zip((first, second), exact, strict=True):
        assert max_error(system.solution().u, formula) < 1e-8


def test_an_unsolved_system_says_so():
    system = lsgr.System(lsgr.Linear(1, f=1), function_on(unit_square(3)))
    with doubts() as messages:
        system.solution()
    assert "z has not converged" in messages[0]


@pytest.mark.parametrize(
    ("problem", "match"),
    [
        (lsgr.Linear(1, lower_obstacle=-1), "`lower_obstacle`"),
        (lsgr.Linear(b=lambda x: -x, c=1, confined=True), "`confined`"),
        (lsgr.Linear(1, neumann=0, ergodic=True), "`ergodic`"),
        (lsgr.Linear(1, f=lsgr.from_grid(2 * [[0, 1]], np.eye(2))), "`f`.*from_grid"),
        (
            lsgr.Linear(1, f=Function(FunctionSpace(unit_square(2), "CG", 1))),
            "`f`.*another mesh",
        ),
    ],
)
def test_what_is_no_form_is_refused_by_name(problem, match):
    with pytest.raises(ValueError, match=match):
        lsgr.System(problem, function_on(unit_square(3)))


def test_the_function_is_checked():
    z, problem = function_on(unit_square(3)), lsgr.Linear(1)
    with pytest.raises(TypeError, match="`z`"):
        lsgr.System(problem, z.sub(0))
    for fields in ((1, 0), (0, 2), 0):
        with pytest.raises(ValueError, match="`fields`"):
            lsgr.System(problem, z, fields=fields)

"""The paper's third experiment: an HJB equation with a singular solution, adaptively.

On the unit disk, sup over α of (Aᵅ:D²u − fᵅ) = 0, where Aᵅ is a matrix turned by α.
fᵅ is made so that u = r^(5/3) (1 − r)^(5/2) sin(2φ/3)^(5/2) for φ < 3π/2, and 0 beyond.

For your own model, change `A`, `f` and `controls`, and leave `exact` out.
"""

from firedrake import *

import lsgr_fd as lsgr


def exact(x):
    r, phi = sqrt(dot(x, x)), pi + atan2(-x[1], -x[0])
    u = r ** (5 / 3) * (1 - r) ** 2.5 * sin(2 * phi / 3) ** 2.5
    return conditional(And(r < 1, And(phi > 0, phi < 1.5 * pi)), u, 0)


def A(x, alpha):
    Q = as_matrix([[cos(alpha), sin(alpha)], [-sin(alpha), cos(alpha)]])
    return Q * as_matrix([[1 + dot(x, x), 0.005], [0.005, 1.01 - dot(x, x)]]) * Q.T


def f(x, alpha):
    loss = 1 - cos(2 * alpha - pi * (x[0] + x[1]))
    return inner(A(x, alpha), grad(grad(exact(x)))) + loss


problem = lsgr.HJB(A=A, f=f, controls=lsgr.Interval(0, pi, periodic=True))
solutions = lsgr.solve_adaptive(
    problem, lsgr.disk_mesh(0.3), max_dofs=8000, method="least_squares"
)
table = lsgr.ConvergenceTable(solutions, exact)
assert table["Y"][-1] < table["Y"][0] / 4 and table["L2_u"][-1] < 1e-3

figure = solutions[-1].plot()
if COMM_WORLD.rank == 0:
    print(table)
    figure.savefig("singular_hjb.png", dpi=60)

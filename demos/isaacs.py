"""A two-player game: the Isaacs equation max over α of min over β of Aᵅᵝ:D²u = f.

One player turns the diffusion by α; the other then stretches it by β. The right side
is made from a known solution.
"""

from functools import reduce

from firedrake import *

import lsgr_fd as lsgr


def game(H):
    replies = []
    for alpha in (0, pi / 3, 2 * pi / 3):
        e = as_vector([cos(alpha), sin(alpha)])
        replies.append(tr(H) + min_value(*(s * dot(e, H * e) for s in (0.2, 1.5))))
    return reduce(max_value, replies)


def exact(x):
    return exp(x[0]) * sin(pi * x[0]) * sin(2 * pi * x[1])


problem = lsgr.FullyNonlinear(lambda x, u, p, H: game(H) - game(grad(grad(exact(x)))))
meshes = [UnitSquareMesh(n, n) for n in (8, 16, 32)]
table = lsgr.convergence_study(problem, meshes, exact=exact)
assert abs(table["Y_order"][-1] - 2) < 0.1

figure = table.plot()
if COMM_WORLD.rank == 0:
    print(table)
    figure.savefig("isaacs.png", dpi=70)

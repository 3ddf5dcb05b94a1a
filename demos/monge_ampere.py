"""The paper's first two experiments: Monge–Ampère on the disk, by its own algorithm.

det D²u = R² / (R² − |x|²)², with u = 0 on the unit circle, has the solution
u = √(R² − 1) − √(R² − |x|²). Elements of degree 2 converge with order 2 in Y = H¹ × H¹.
"""

import matplotlib.pyplot as plt
from firedrake import *

import lsgr_fd as lsgr

R = Constant(1)
problem = lsgr.MongeAmpere(f=lambda x: R**2 / (R**2 - dot(x, x)) ** 2)


def exact(x):
    return sqrt(R**2 - 1) - sqrt(R**2 - dot(x, x))


meshes = [lsgr.disk_mesh(h) for h in (0.2, 0.1, 0.07)]
figure, panels = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
for axes, radius in zip(panels, (2**0.5, 2), strict=True):
    R.assign(radius)
    table = lsgr.convergence_study(
        problem,
        meshes,
        exact=exact,
        functional=lsgr.Functional.paper(),
        solver_parameters=lsgr.configs.paper(),
    )
    assert table["Y_order"][-1] > 1.8
    for norm_name in ("Y", "H1_u", "L2_u"):
        axes.loglog(table["dofs"], table[norm_name], "o-", label=norm_name)
    axes.set(xlabel="unknowns", ylabel="error", title=f"R = {radius:.3g}")
    axes.legend()

if COMM_WORLD.rank == 0:
    figure.savefig("monge_ampere.png")

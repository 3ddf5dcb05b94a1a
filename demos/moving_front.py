"""A mesh that follows a front down a channel with a cylinder.

At each time t the nodes move so that ∫ m over a cell is in proportion to the volume
that the cell had at first. The monitor m = 1 + 6 sech²(s / 0.04) is large on the front
s = x − t − y (0.5 − y) = 0. The channel is meshed by Netgen, which this demo needs.

For your own model, change `shape` to your domain, and `monitor` to your feature.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from netgen import occ

import lsgr_fd as lsgr

shape = occ.Rectangle(1.6, 0.5).Face() - occ.Circle((0.4, 0.25), 0.08).Face()
shape.edges.Min(occ.X).name = "inlet"
first = mesh = Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.035))
t = Constant(0)


def monitor(x):
    return 1 + 6 / cosh((x[0] - t - x[1] * (0.5 - x[1])) / 0.04) ** 2


def by_cell(f, mesh):
    v = TestFunction(FunctionSpace(mesh, "DG", 0))
    return np.concatenate(mesh.comm.allgather(assemble(f * v * dx(mesh)).dat.data_ro))


figure, panels = plt.subplots(3, figsize=(7, 6.8), layout="constrained")
for time, axes in zip((0.25, 0.65, 1.1), panels, strict=True):
    t.assign(time)
    mesh = lsgr.move_mesh(mesh, monitor=monitor, fixed="inlet", reference=first)
    shares = by_cell(monitor(SpatialCoordinate(mesh)), mesh) / by_cell(1, first)
    assert shares.std() < 0.15 * shares.mean()
    assert abs(by_cell(1, mesh).sum() - (0.8 - np.pi * 0.08**2)) < 2e-3

    x = mesh.coordinates
    cells = x.dat.data_ro_with_halos[x.cell_node_map().values]
    x, y = np.concatenate(mesh.comm.allgather(cells)).reshape(-1, 2).T
    axes.triplot(x, y, np.arange(len(x)).reshape(-1, 3), color="black", linewidth=0.4)
    axes.set(aspect="equal", title=f"t = {time}")
    axes.set_axis_off()
if mesh.comm.rank == 0:
    figure.savefig("moving_front.png")

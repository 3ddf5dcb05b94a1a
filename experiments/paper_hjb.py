"""The paper's Figure 3: a singular HJB solution, on uniform and on adapted meshes."""

import warnings

import numpy as np
from catalogue.exact_solutions import disk_hjb
from common import RESULTS, arguments, say, triangles

import lsgr_fd as lsgr

SETTINGS = {
    "paper": {
        "functional": lsgr.Functional.paper(),
        "solver_parameters": lsgr.configs.paper(),
    },
    "default": {"method": "least_squares"},
}


def save_mesh(mesh, path):
    """Write each triangle's vertices as one row."""
    rows = triangles(mesh).reshape(-1, 6)
    if mesh.comm.rank == 0:
        header = "x0,y0,x1,y1,x2,y2"
        np.savetxt(path, rows, "%.5f", ",", header=header, comments="")


def gain(uniform, adaptive, dofs=30_000):
    """Return the ratio of the two errors in Y at this number of unknowns."""
    a, b = (
        np.interp(np.log(dofs), np.log(table["dofs"]), np.log(table["Y"]))
        for table in (uniform, adaptive)
    )
    return np.exp(a - b)


def order(table):
    """Return the order of the estimate in N^(-1/2), fitted to the last eight meshes."""
    if len(table) < 2:
        return np.nan
    return -2 * np.polyfit(*np.log([table["dofs"], table["estimate"]])[:, -8:], 1)[0]


def main(h, max_dofs, output):
    problem, exact = disk_hjb()
    tables = {}
    for name, setting in SETTINGS.items():
        with warnings.catch_warnings():
            # Uniform meshes do not resolve this solution, which is the point.
            warnings.simplefilter("ignore", lsgr.AccuracyWarning)
            meshes = [lsgr.disk_mesh(size) for size in h]
            uniform = lsgr.convergence_study(problem, meshes, exact=exact, **setting)
        solutions = lsgr.solve_adaptive(
            problem, meshes[0], max_dofs=max_dofs, **setting
        )
        adaptive = lsgr.ConvergenceTable(solutions, exact)
        for kind, table in (("uniform", uniform), ("adaptive", adaptive)):
            say(f"{name} functional, {kind}\n{table}\n")
            table.save(output / f"figure3_{name}_{kind}.csv")
            tables[name, kind] = table
        say(f"gain at 30,000 unknowns {gain(uniform, adaptive):.1f}")
        say(f"order of the estimate {order(adaptive):.2f}\n")
        save_mesh(solutions[-1].mesh, output / f"figure3_{name}_mesh.csv")
    return tables


if __name__ == "__main__":
    sizes = [0.3, 0.15, 0.075, 0.0375, 0.025]
    main(**arguments(__doc__, h=sizes, max_dofs=70_000, output=RESULTS))

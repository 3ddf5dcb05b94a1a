"""Errors and orders of convergence on a sequence of meshes."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from firedrake import MeshGeometry

from ..adjoint.block import refuse_annotation
from ..geometry.cells import Cells
from ..problems.base import Problem
from ..problems.coefficients import Coefficient, check_arguments
from ..problems.functional import Functional
from ..results.plotting import new_figure
from ..results.solution import Solution
from ..support.files import replacing
from ..support.parallel import on_first_rank
from ..support.progress import ProgressLine
from .arguments import check_mesh
from .run import Run
from .settings import Method, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beside the true errors, `Solution.max_error` is shown under a name that says what it
# is.
_ESTIMATED = "estimated_Linf_u"
_MEASURES = ("L2_u", "H1_u", "L2_g", "H1_g", "Y", "Linf_u", "estimate", _ESTIMATED)


def _order(name: str, row: dict[str, float], before: list[dict[str, float]]) -> float:
    last = before[-1] if before else row
    values = row[name], last[name]
    if not all(0 < v < math.inf for v in values) or math.isclose(row["h"], last["h"]):
        return math.nan
    return math.log(row[name] / last[name]) / math.log(row["h"] / last["h"])


class ConvergenceTable:
    """Errors, estimates and orders, with one row for each solution.

    ``table[name]`` is a column and ``table[i]`` a row. The columns are ``dofs``, ``h``
    (the mean cell size, (|Ω| / cells)^(1/d)), ``iterations``, ``estimate`` (η) and
    ``estimated_Linf_u``, which is also the column ``max_error``. An exact solution adds
    the true errors of `Solution.errors`, and ``effectivity``: η / Y for least squares,
    else η / H1_u. Each error and estimate has a column such as ``Y_order``, its order
    in h since the row before.

    Parameters
    ----------
    solutions
        The solutions, coarse to fine, as `solve_adaptive` returns them.
    exact
        The exact u, if it is known.

    Attributes
    ----------
    solutions : list of Solution
        The solution of each row.
    """

    def __init__(
        self, solutions: Iterable[Solution], exact: Coefficient = None
    ) -> None:
        self.solutions = list(solutions)
        if not self.solutions:
            raise ValueError("`solutions` is empty. Give at least one.")
        self._rows: list[dict[str, float]] = []
        for solution in self.solutions:
            cells = Cells(solution.mesh)
            h = cells.length / cells.comm.allreduce(cells.count) ** (1 / cells.d)
            row = {"dofs": solution.dofs, "h": h, "iterations": solution.iterations}
            measures = {} if exact is None else solution.errors(exact)
            for name, value in (measures | {"estimate": solution.estimate}).items():
                row[name] = value
                row[f"{name}_order"] = _order(name, row, self._rows)
            if measures:
                true = row["H1_u" if solution.method in ("weak", "monotone") else "Y"]
                row["effectivity"] = row["estimate"] / true if true else math.nan
            self._rows.append(row)
        # One rank may print alone, so printing must not start a collective solve.
        if self.solutions[0].u.comm.size > 1:
            self.rows  # noqa: B018

    @cached_property
    def rows(self) -> list[dict[str, float]]:
        """The rows. Their ``max_error`` is found when they are first read."""
        for i, (row, solution) in enumerate(
            zip(self._rows, self.solutions, strict=True)
        ):
            error = math.nan if solution.max_error is None else solution.max_error
            for name in ("max_error", _ESTIMATED):
                row[name] = error
                row[f"{name}_order"] = _order(name, row, self._rows[:i])
        return self._rows

    @overload
    def __getitem__(self, key: str) -> list[float]: ...
    @overload
    def __getitem__(self, key: int) -> dict[str, float]: ...
    def __getitem__(self, key: str | int) -> list[float] | dict[str, float]:
        if not isinstance(key, str):
            return self.rows[key]
        if key not in self._rows[0] and key not in self.rows[0]:
            raise KeyError(f"No column {key!r}. The columns are {list(self._rows[0])}.")
        return [row[key] for row in self._rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[dict[str, float]]:
        return iter(self.rows)

    def __repr__(self) -> str:
        columns = []
        for name in self.rows[0]:
            if name.startswith("max_error"):
                continue
            is_order = name.endswith("_order")
            style = ".2f" if is_order or name == "effectivity" else ".2e"
            style = "d" if name in ("dofs", "iterations") else style
            entries = ["-" if math.isnan(v) else format(v, style) for v in self[name]]
            entries.insert(0, "order" if is_order else name)
            columns.append([entry.rjust(max(map(len, entries))) for entry in entries])
        return "\n".join("  ".join(line) for line in zip(*columns, strict=True))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table as CSV, from one rank. An undefined order is left empty."""
        comm, rows = self.solutions[0].mesh.comm, self.rows

        def write() -> None:
            with open(scratch, "w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(rows[0])
                for row in rows:
                    writer.writerow("" if math.isnan(v) else v for v in row.values())

        with replacing(path, comm) as scratch:
            on_first_rank(comm, write)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the errors and the estimate against h."""
        figure = new_figure(figsize=(6, 4.2))
        axes = figure.add_subplot(xlabel="mean cell size $h$", ylabel="error")
        h, k = np.array(self["h"]), self.solutions[-1].degree
        for name, marker in zip(_MEASURES, "v^<>osx+", strict=True):
            if name in self.rows[0]:
                axes.loglog(h, self[name], marker=marker, label=name)
        slope = 2 * self["estimate"][-1] * (h / h[-1]) ** k
        axes.loglog(h, slope, "k--", linewidth=1, label=f"order {k}")
        ticks = np.geomspace(h.min(), h.max(), min(len(h), 5))
        axes.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
        axes.set_xticks([], minor=True)
        figure.legend(loc="outside right center", frameon=False)
        return figure


def convergence_study(
    problem: Problem,
    meshes: Iterable[MeshGeometry],
    *,
    exact: Coefficient = None,
    degree: int = 2,
    method: Method = "auto",
    functional: Functional | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    initial_guess: Coefficient | Solution = None,
    options_prefix: str | None = "lsgr_",
    warn: bool = True,
    appctx: Mapping[str, Any] | None = None,
) -> ConvergenceTable:
    """Solve on each mesh, and tabulate the errors, the estimate and their orders.

    Only the last solution can raise an `AccuracyWarning` about its resolution. The
    other parameters are those of `solve`.

    Parameters
    ----------
    problem
        The problem.
    meshes
        Meshes of one domain, coarse to fine, or a ``MeshHierarchy``.
    exact
        The exact u. Without it, the table has the estimate alone.
    """
    refuse_annotation("convergence_study")
    if isinstance(meshes, MeshGeometry) or not isinstance(meshes, Iterable):
        raise TypeError("`meshes` must be a list of meshes, coarse to fine.")
    if not (meshes := list(meshes)):
        raise ValueError("`meshes` is empty. Give at least one mesh.")
    for mesh in meshes:
        check_mesh(mesh)
    check_arguments("exact", exact, ("x",))
    settings = Settings(
        degree,
        method,
        functional,
        solver_parameters,
        options_prefix,
        warn=warn,
        appctx=appctx,
    )
    solutions = []
    with ProgressLine(meshes[0].comm) as progress:
        for number, mesh in enumerate(meshes, 1):
            progress(f"mesh {number} of {len(meshes)}")
            run = Run(problem, mesh, settings)
            run.start_from(initial_guess)
            solutions.append(run.solve().solution)
            if number == len(meshes):
                progress.clear()
                run.warn()
            run.release()
    return ConvergenceTable(solutions, exact)

"""Pictures of a solution. Only these gather a whole field on one rank."""

from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Function
from scipy.spatial import Delaunay

from ..geometry.cells import Cells, cell_values, tabulate
from ..support.parallel import gathered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERROR = "error of $u$"
# A picture has about so many points. More show a polynomial's curve, and draw slowly.
_POINTS = 50_000
# A reference point this near a side of its cell is on it.
_ON_A_SIDE = 1e-9
# The section is at this height, just off the middle so that it lies in no facet.
_HEIGHT = 0.499999
# The indicators' colours span this factor; the rest would be round-off.
_SPAN = 1e6


def new_figure(**options: Any) -> "Figure":
    """Return a pyplot figure, or say how to get matplotlib."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`."
        ) from error
    return pyplot.figure(layout="constrained", **options)


class _Canvas:
    """Points on each cell's curve, surface or section, at which fields are drawn."""

    def __init__(self, cells: Cells, degree: int) -> None:
        self._cells = cells
        count = cells.comm.allreduce(cells.count)
        parts = max(1, min(2 * degree, int((_POINTS / count) ** 0.5)))
        ticks = np.linspace(0, 1, parts + 1)
        self._which: Any = slice(None)
        if cells.d == 1:
            X, self.triangles = ticks[:, None], np.empty((0, 3), dtype=int)
            self._outline = np.arange(parts + 1)
        else:
            X = np.array([(s, t) for s in ticks for t in ticks])
            if len(cells.vertices) == 3:
                X = X[X.sum(axis=1) < 1 + _ON_A_SIDE]
            self.triangles = Delaunay(X).simplices
            edge = (X.min(axis=1) < _ON_A_SIDE) | (X.max(axis=1) > 1 - _ON_A_SIDE)
            if len(cells.vertices) == 3:
                edge |= X.sum(axis=1) > 1 - _ON_A_SIDE
            towards = X[edge] - X.mean(axis=0)
            ring = np.flatnonzero(edge)[np.argsort(np.arctan2(*towards.T))]
            self._outline = np.append(ring, ring[0])
        self._X = self._section(X) if cells.d == 3 else X[None]
        self.x = self.values(cells.mesh.coordinates)[..., :2]

    def _section(self, X: np.ndarray) -> np.ndarray:
        """Map the unit square onto the cut of each cell by the middle plane."""
        cells = self._cells
        z = cells.points(cells.vertices)[..., 2]
        ends = gathered(
            cells.comm, z.ravel()[[z.argmin(), z.argmax()] if z.size else []]
        )
        z = z - (ends.min() + _HEIGHT * np.ptp(ends))
        self._which = np.flatnonzero((z.min(axis=1) < 0) & (z.max(axis=1) >= 0))
        z = z[self._which]
        order, below = np.argsort(z, axis=1), (z < 0).sum(axis=1)
        # The cut edges by the number of vertices below; a triangle repeats one.
        edges = np.array(
            [
                [(0, 1), (0, 2), (0, 3), (0, 3)],
                [(0, 2), (0, 3), (1, 2), (1, 3)],
                [(0, 3), (1, 3), (2, 3), (2, 3)],
            ]
        )[below - 1]
        rows = np.arange(len(z))[:, None]
        a, b = order[rows, edges[..., 0]], order[rows, edges[..., 1]]
        share = (z[rows, a] / (z[rows, a] - z[rows, b]))[..., None]
        corners = (1 - share) * cells.vertices[a] + share * cells.vertices[b]
        s, t = X.T
        return (
            np.stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t], 1) @ corners
        )

    def values(self, f: Function) -> np.ndarray:
        """Return a Function by (cell, point, component), for all ranks' cells."""
        local, X = cell_values(f)[self._which], self._X
        points = X.reshape(-1, X.shape[-1])
        table = np.zeros((len(points), local.shape[1]))
        if len(points):
            table = tabulate(f.function_space(), points)
        table = table.reshape(*X.shape[:2], local.shape[1])
        return gathered(self._cells.comm, table @ local)

    def draw(self, axes: Any, values: np.ndarray, **style: Any) -> None:
        """Draw one component, by (cell, point)."""
        if self._cells.d == 1:
            order = np.argsort(self.x[:, :, 0].mean(axis=1))
            along = np.argsort(self.x[order, :, 0], axis=1)
            x, y = (
                np.take_along_axis(a[order], along, 1) for a in (self.x[..., 0], values)
            )
            axes.plot(x.ravel(), y.ravel())
            axes.set(xlabel="$x$", yscale="log" if "norm" in style else "linear")
            return
        offsets = self.x.shape[1] * np.arange(len(self.x))[:, None, None]
        picture = axes.tripcolor(
            *self.x.reshape(-1, 2).T,
            values.ravel(),
            triangles=(offsets + self.triangles).reshape(-1, 3),
            shading="gouraud",
            rasterized=True,
            **style,
        )
        axes.set(aspect="equal", xlabel="$x$", ylabel="$y$")
        axes.margins(0)
        axes.figure.colorbar(picture, ax=axes, shrink=0.8)

    def draw_mesh(self, axes: Any) -> None:
        """Draw the cells' outlines, or in 1D their sizes."""
        if self._cells.d == 1:
            x = self.x[:, :, 0]
            axes.semilogy(x.mean(axis=1), np.ptp(x, axis=1), "k.")
            axes.set(xlabel="$x$", ylabel="cell size")
            return
        lines = self.x[:, self._outline]
        breaks = np.full((len(lines), 1, 2), np.nan)
        width = np.clip(12 / len(lines) ** 0.5, 0.15, 0.6)
        axes.plot(*np.hstack([lines, breaks]).reshape(-1, 2).T, "k", linewidth=width)
        axes.set(aspect="equal", xlabel="$x$", ylabel="$y$")
        axes.margins(0.01)


def _panels(
    canvas: _Canvas, solution: Any
) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Return the values and the style of each of a solution's pictures, by title."""
    panels: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "solution $u$": (canvas.values(solution.u)[..., 0], {})
    }
    if solution.u_error is not None:
        e = np.nan_to_num(canvas.values(solution.u_error)[..., 0])
        top = abs(e).max(initial=0) or 1
        panels[_ERROR] = (e, {"cmap": "RdBu_r", "vmin": -top, "vmax": top})
    if solution.contact is not None:
        limits = {"cmap": "PuOr", "vmin": -1, "vmax": 1}
        panels["contact"] = (canvas.values(solution.contact)[..., 0], limits)
    if solution.action is not None:
        panels["action"] = (canvas.values(solution.action)[..., 0], {"vmin": -1})
    η = canvas.values(solution.indicators)[..., 0]
    style = {"cmap": "magma"}
    if np.nanmax(η, initial=0) > 0:
        η, style = np.maximum(η, np.nanmax(η) / _SPAN), style | {"norm": "log"}
    panels[r"indicators $\eta_K$"] = (η, style)
    if (control := solution.control) is not None:
        values = canvas.values(control)
        for i in range(values.shape[2]):
            index = f"_{{{i}}}" if control.ufl_shape else ""
            panels[rf"control $\alpha{index}$"] = (values[..., i], {"cmap": "cividis"})
    return panels


def plot(regimes: list[Any]) -> "Figure":
    """Return the figure that `Solution.plot` describes; collective.

    In 1D the regimes share their panels.
    """
    cells = Cells(regimes[0].mesh)
    canvas = _Canvas(cells, max(regimes[0].degree, 2 * cells.curved) + 1)
    panels: dict[str, list[tuple[int, np.ndarray, dict[str, Any]]]] = {}
    for j, solution in enumerate(regimes):
        label = f"regime {j}: " if len(regimes) > 1 < cells.d else ""
        for title, drawing in _panels(canvas, solution).items():
            panels.setdefault(label + title, []).append((j, *drawing))
    count = len(panels) + 1
    columns = 2 if count == 4 else max(3, round(count**0.5))
    rows = -(-count // columns)
    figure = new_figure(figsize=(4.2 * columns, 3.6 * rows))
    for number, (title, drawings) in enumerate(panels.items(), 1):
        if title.endswith(_ERROR):
            top = max(abs(e).max(initial=0) for _, e, _ in drawings)
            title += f", at most about {top:.1e}"
        axes = figure.add_subplot(rows, columns, number, title=title)
        for j, values, options in drawings:
            canvas.draw(axes, values, **options)
            if len(regimes) > 1 == cells.d:
                axes.lines[-1].set(color=f"C{j}", label=f"regime {j}")
    if len(regimes) > 1 == cells.d:
        figure.axes[0].legend()
    canvas.draw_mesh(figure.add_subplot(rows, columns, count, title="mesh"))
    if cells.d == 3:
        figure.suptitle("section at the middle value of $z$")
    return figure

"""Coefficients from arrays: multilinear interpolation, written in UFL."""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import replace
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ...support.compat.names import StepFunction
from ...support.tables import as_floats, as_lists
from ..coefficients import is_formula

# A point may lie beyond an axis by this fraction of its length, as the nodes of a
# rounded or curved mesh do.
_TOLERANCE = 1e-4


class Table:
    """An array as the kernels read it: its length, then its entries."""

    def __init__(self, entries: np.ndarray) -> None:
        self.data = np.concatenate([[entries.size], entries.ravel()])

    def __getitem__(self, index: Expr) -> Expr:
        return StepFunction("entry", self, index)


def _arithmetic(apply: Callable[..., Any], swapped: bool = False) -> Callable[..., Any]:
    def method(self: "Formula", *others: Any) -> "Formula":
        operands = (*others, self) if swapped else (self, *others)
        return Formula(
            lambda *at: apply(*(e(*at) if is_formula(e) else e for e in operands))
        )

    return method


class Formula:
    """A coefficient that is called with (x) or (x, alpha), and has arithmetic."""

    # NumPy's scalars then leave the arithmetic to this class.
    __array_ufunc__ = None

    def __init__(self, function: Callable[..., Expr]) -> None:
        self._function = function

    def __call__(self, x: Any, alpha: Any = None) -> Expr:
        """Return the UFL expression of the value at x."""
        return self._function(x) if alpha is None else self._function(x, alpha)

    __add__ = __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, True)
    __neg__, __abs__ = _arithmetic(operator.neg), _arithmetic(operator.abs)


def from_grid(axes: Sequence[ArrayLike] | ArrayLike, values: ArrayLike) -> Formula:
    """Return the coefficient that is ``values[i, j]`` at ``(x[i], y[j])``.

    It is linear along each axis between the grid's points. Give it wherever a
    coefficient, density or monitor is taken, or call it inside a formula, as in
    ``lambda x: exp(data(x))``. A point outside the grid is an error.

    Parameters
    ----------
    axes
        ``(x,)``, ``(x, y)`` or ``(x, y, z)``. Each axis ascends or descends, evenly or
        not, and has two points or more.
    values
        Finite numbers, of shape ``(len(x), len(y), ...)``. They are copied. An image's
        rows run down the y axis, so give ``image.T`` and a descending y.

    Returns
    -------
    callable
        Takes a symbolic point, and returns a UFL expression for the library's use.
    """
    lines = _read_axes(axes)
    array = _read_values(values, lines)
    backward = tuple(i for i, line in enumerate(lines) if line[0] > line[-1])
    tables = [Table(np.sort(line)) for line in lines]
    return Formula(partial(_interpolant, tables, Table(np.flip(array, backward))))


def on_unit_grid(values: Table, y: list[Expr]) -> Expr:
    """Return the interpolant at y of a table that fills the unit cube evenly."""
    count = round(values.data[0] ** (1 / len(y)))
    return _interpolant([Table(np.linspace(0, 1, count)) for _ in y], values, y)


def _interpolant(axes: list[Table], values: Table, x: Any, alpha: Any = None) -> Expr:
    """Return the multilinear interpolant at x; it ignores any control."""
    if not isinstance(x, list | tuple | np.ndarray):
        x = ufl.as_ufl(x)
        x = [x[i] for i in range(len(x))] if x.ufl_shape else [x]
    if len(x) != len(axes):
        raise ValueError(
            f"from_grid was given {len(axes)} axes, but is read at a point "
            f"with {len(x)} coordinates. Give an axis for each, or pass it those "
            "that it has, as in lambda x: data([x[0]])"
        )
    first, shares, strides, outside = ufl.zero(), [], [], ufl.zero()
    stride = 1
    for axis, y in zip(axes[::-1], map(ufl.as_ufl, x[::-1]), strict=True):
        lo, hi = axis.data[[1, -1]].tolist()
        nearest = ufl.min_value(ufl.max_value(y, lo), hi)
        beyond = abs(y - nearest) - _TOLERANCE * (hi - lo)
        outside += StepFunction("outside", axis, beyond)
        # Within the tolerance, y takes the end's value and keeps its derivative.
        within = y + StepFunction("frozen", axis, nearest - y)
        y = ufl.conditional(ufl.gt(beyond, 0), nearest, within)
        i = StepFunction("interval", axis, y)
        shares.append((y - axis[i]) / (axis[i + 1] - axis[i]))
        strides.append(stride)
        first, stride = first + stride * i, stride * (len(axis.data) - 1)
    corners = [
        values[first + int(np.dot(corner, strides))]
        for corner in itertools.product((0, 1), repeat=len(strides))
    ]
    for s in reversed(shares):
        pairs = zip(corners[::2], corners[1::2], strict=True)
        corners = [(1 - s) * a + s * b for a, b in pairs]
    return corners[0] + outside


def is_range_check(e: Expr) -> bool:
    """Return whether this is the term that is NaN outside a grid, and else 0."""
    return isinstance(e, StepFunction) and e.kind == "outside"


def clamped(expression: Expr) -> Expr:
    """Return the expression with each grid continued by its nearest values."""
    checks = list(filter(is_range_check, unique_pre_traversal(expression)))
    return replace(expression, dict.fromkeys(checks, 0)) if checks else expression


def _read_axes(axes: Any) -> list[np.ndarray]:
    name = "from_grid's `axes`"
    if not isinstance(given := as_lists(name, axes), list):
        raise TypeError(f"{name} must be (x, y), two arrays, not {axes!r}.")
    lines = [as_floats(name, axis) for axis in given]
    if lines and all(line.ndim == 0 for line in lines):
        lines = [np.array(lines)]
    if not 1 <= len(lines) <= 3:
        raise ValueError(
            f"from_grid's `axes` has {len(lines)} axes. Give (x,), (x, y) or (x, y, z)."
        )
    for i, line in enumerate(lines):
        if line.ndim != 1 or len(line) < 2:
            raise ValueError(
                f"from_grid's `axes[{i}]` has shape {line.shape}. Give a flat array of "
                "two or more coordinates, such as linspace's, not meshgrid's."
            )
        if not np.isfinite(line).all():
            raise ValueError(
                f"from_grid's `axes[{i}]` holds NaN or infinity. Give finite numbers."
            )
        if not ((np.diff(line) > 0).all() or (np.diff(line) < 0).all()):
            raise ValueError(
                f"from_grid's `axes[{i}]` neither strictly ascends nor descends. Sort "
                "it, and `values` with it, and remove repeated coordinates."
            )
    return lines


def _read_values(values: Any, lines: list[np.ndarray]) -> np.ndarray:
    array, shape = as_floats("from_grid's `values`", values), tuple(map(len, lines))
    if array.shape != shape:
        raise ValueError(
            f"from_grid's `values` has shape {array.shape}, but the axes need {shape}: "
            "values[i, j] is at (x[i], y[j]). "
            + (
                "Give values.T."
                if array.shape == shape[::-1]
                else "Give one to a point."
            )
        )
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(
            f"from_grid's `values` is NaN, infinite or masked at the index {index}. "
            "Fill in the gaps first."
        )
    return array

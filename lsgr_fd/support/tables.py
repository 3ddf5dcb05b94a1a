"""The one reader of the tables, arrays and lists that a user gives.

What converts to an array is read as that array. It is never iterated over, since a
table with labels, such as pandas' DataFrame, would yield those.
"""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from scipy.sparse import issparse
from ufl.core.expr import Expr


def as_lists(name: str, given: Any) -> Any:
    """Return a table as nested lists of its entries, and one entry as it is."""
    if isinstance(given, Expr):
        if not given.ufl_shape:
            return given
        given = [given[i, ...] for i in range(given.ufl_shape[0])]
    if _is_array(given):
        array = _array(name, given)
        if array.dtype.kind in "biuf":
            return array.tolist()
        given = array.tolist()
    if isinstance(given, str | bytes | complex):
        raise TypeError(f"{name} holds {given!r}. Give real numbers.")
    if isinstance(given, Mapping | Set):
        raise TypeError(
            f"{name} is a {type(given).__name__}, which does not say what stands in "
            "which place. Give a list or an array."
        )
    if isinstance(given, Iterable) and not isinstance(given, Expr):
        return [as_lists(name, entry) for entry in given]
    return given


def as_floats(name: str, given: Any) -> np.ndarray:
    """Return a table of real numbers as a new array; a gap in it is NaN."""
    if _is_array(given) and (array := _array(name, given)).dtype.kind in "biuf":
        return array.astype(float)
    entries = as_lists(name, given)
    try:
        return np.array(entries, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers, with rows of one length: "
            f"{str(error).rstrip('.')}."
        ) from error


def _is_array(given: Any) -> bool:
    return hasattr(given, "__array__") or issparse(given)


def _array(name: str, given: Any) -> np.ndarray:
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, given.data)
    array = np.asarray(given.toarray() if issparse(given) else given)
    if array.dtype.kind in "mMV":
        raise TypeError(
            f"{name} holds dates, durations or records. Give real numbers, in the "
            "problem's own units."
        )
    if hasattr(given, "index") and hasattr(given, "columns"):
        rows, columns = [*given.index], [*given.columns]
        if rows != columns and set(rows) == set(columns):
            raise ValueError(
                f"{name} labels its rows {rows} and its columns {columns}, but is read "
                "by position. Put both in one order."
            )
    return array

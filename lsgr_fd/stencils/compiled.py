"""The C files of this folder, and calls to them."""

import ctypes
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from ..kernels.pointwise import FLAGS
from ..support.compat.names import compiled


@cache
def source(header: str, d: int) -> str:
    """Return the text of one of this folder's C files, for a dimension."""
    return f"#define D {d}\n" + files(__package__).joinpath(header).read_text("utf-8")


@cache
def library(header: str, d: int) -> Any:
    """Return one of this folder's C files, compiled for a dimension."""
    return compiled(f"#include <math.h>\n{source(header, d)}", FLAGS)


def call(function: Any, *arguments: Any) -> int:
    """Call a C function with integers, floats, contiguous arrays and structures.

    A tuple is passed as its `structure`, and None as NULL.
    """
    return function(*map(_converted, arguments))


def structure(*members: Any) -> Any:
    """Return a pointer to a C structure of longs and pointers; it keeps the arrays."""
    words: Any = (ctypes.c_long * len(members))(*map(_converted, members))
    words.members = members
    return words


def _converted(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_long(value.ctypes.data)
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, tuple):
        return structure(*value)
    return value if isinstance(value, ctypes.Array) else ctypes.c_long(value or 0)

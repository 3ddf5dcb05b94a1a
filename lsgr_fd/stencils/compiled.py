"""The C files of this folder, and calls to them."""

import ctypes
import re
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from ..kernels.pointwise import FLAGS, Pointwise, Shared
from ..support.compat.names import compiled


def _text(header: str) -> str:
    text = files(__package__).joinpath(header).read_text(encoding="utf-8")
    return re.sub(r'#include "(.*)"', lambda match: _text(match[1]), text)


@cache
def source(header: str, d: int) -> str:
    """Return the text of one of this folder's C files, for a dimension."""
    return f"#define D {d}\n{_text(header)}"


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
    words: Any = (ctypes.c_long * len(members))(*map(_address, members))
    words.members = members
    return words


def node_kernel(
    kernel: Pointwise, arrays: Sequence[np.ndarray], by_node: Sequence[np.ndarray]
) -> Any:
    """Return kernel.h's `struct kernel`, for the output, x, the fields and the inputs.

    Some of those have a row for each node. The others are read from their first row on.
    """
    address, uniforms = kernel.entry_point()
    table, moves = np.zeros((2, 2 * len(arrays) + len(uniforms)), np.intp)
    for i, array in enumerate(arrays):
        stride = array[:1].size * (not isinstance(array, Shared))
        table[2 * i : 2 * i + 2] = array.ctypes.data, stride
        moves[2 * i] = stride * array.itemsize * any(array is own for own in by_node)
    table[2 * len(arrays) :] = [array.ctypes.data for array in uniforms]
    found = structure(address, len(table), table, moves)
    found.arrays = *arrays, *uniforms
    return found


def _address(member: Any) -> Any:
    is_structure = isinstance(member, ctypes.Array)
    return ctypes.addressof(member) if is_structure else _converted(member)


def _converted(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_long(value.ctypes.data)
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, tuple):
        return structure(*value)
    return value if isinstance(value, ctypes.Array) else ctypes.c_long(value or 0)

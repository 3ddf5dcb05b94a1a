"""Many Functions as the components of a few, since a file takes as long for either."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from firedrake import Function

from ..geometry.cells import lagrange
from ..geometry.fields import columns, function_of, mesh_of

Layout = dict[str, dict[str, Any]]
"""For each packed Function, the names and the shapes of its parts, in order."""


def packed(functions: dict[str, Function]) -> tuple[Layout, dict[str, Function]]:
    """Return continuous Lagrange Functions as one for each degree; collective."""
    by_degree: dict[int, dict[str, Function]] = defaultdict(dict)
    for name, f in functions.items():
        by_degree[f.ufl_element().degree()][name] = f
    layout, found = {}, {}
    for degree, parts in by_degree.items():
        values = np.hstack([*map(columns, parts.values())])
        V = lagrange(mesh_of(next(iter(parts.values()))), degree, values.shape[1:])
        found[name := f"packed_{degree}"] = function_of(V, values)
        layout[name] = {key: f.ufl_shape for key, f in parts.items()}
    return layout, found


def unpacked(layout: Layout, functions: dict[str, Function]) -> dict[str, Function]:
    """Undo `packed`, and remove what it made from the functions; collective."""
    found = {}
    for name, shapes in layout.items():
        whole = functions.pop(name)
        values, degree = columns(whole), whole.ufl_element().degree()
        for key, shape in shapes.items():
            own, values = np.split(values, [math.prod(shape)], axis=1)
            found[key] = function_of(lagrange(mesh_of(whole), degree, (*shape,)), own)
    return found

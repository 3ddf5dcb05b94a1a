"""The bang-bang principle: a control that enters affinely is best at an end."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, replace
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .controls import Box, Interval, Players, Searchable
from .jet import symbol


def hessian_pattern(alpha: Expr, coefficients: Sequence[Expr]) -> np.ndarray:
    """Return which second derivatives of the coefficients by α may be nonzero."""
    symbols = [symbol() for _ in np.ndindex(alpha.ufl_shape)]
    variables = np.array([*map(ufl.variable, symbols)], dtype=object)
    control = ufl.as_tensor(variables.reshape(alpha.ufl_shape).tolist())
    entries = [e[at] for e in coefficients for at in np.ndindex(e.ufl_shape)]
    whole = replace(expand_derivatives(ufl.as_vector(entries)), {alpha: control})

    def read_by(e: Expr) -> np.ndarray:
        terminals = set(traverse_unique_terminals(e))
        return np.array([s in terminals for s in symbols])

    found = np.array(
        [read_by(expand_derivatives(ufl.diff(whole, v))) for v in variables]
    )
    # UFL's derivative does not show a jump.
    for branch in extract_type(whole, ufl.classes.Conditional):
        found |= np.outer(read_by(branch.ufl_operands[0]), read_by(branch))
    return found


def ends_where_affine(
    controls: Searchable, alpha: Expr, coefficients: Sequence[Expr]
) -> Searchable:
    """Return the set, with only the ends of each side that enters affinely.

    In a game, the first player's slope must not read the second's control either: the
    least of several affine functions may be largest between the ends.
    """
    pattern = hessian_pattern(alpha, coefficients)
    curved = pattern.diagonal().copy()
    if isinstance(controls, Players):
        first = math.prod(controls.sets[0]._shape)
        curved[:first] |= pattern[:first, first:].any(axis=1)
    flags = iter(curved)

    def reduced(part: Any) -> Any:
        if isinstance(part, Players | Box):
            parts = part.sets if isinstance(part, Players) else part.intervals
            return type(part)(*map(reduced, parts))
        own, part = [next(flags) for _ in np.ndindex(part._shape)], copy.copy(part)
        if isinstance(part, Interval):
            part._ends_only = not (own[0] or part.periodic)
        return part

    return reduced(controls)

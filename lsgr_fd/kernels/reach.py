"""Find where an expression reads `from_grid` data outside their grid.

Only the branches of a conditional that are taken count.
"""

from collections.abc import Collection, Sequence

import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..problems.data.grid import Table, is_range_check


def overshoots(
    expressions: Sequence[Expr], symbols: Collection[Expr]
) -> list[tuple[Table, Expr]]:
    """Return the grids' axes, each with the distance by which it is exceeded.

    Points that depend on the symbols are not known before a solve, and are left out.
    Outside the grid they give NaN.
    """
    found: dict[Expr, list[tuple[Table, Expr]]] = {}

    def is_known(e: Expr) -> bool:
        return not any(t in symbols for t in traverse_unique_terminals(e))

    def visit(e: Expr) -> list[tuple[Table, Expr]]:
        if e not in found:
            parts = [visit(operand) for operand in e.ufl_operands]
            if is_range_check(e) and is_known(e):
                parts.append([(e.table, e.ufl_operands[0])])
            elif isinstance(e, ufl.classes.Conditional) and (parts[1] or parts[2]):
                test = e.ufl_operands[0]
                taken = [(a, ufl.conditional(test, far, 0)) for a, far in parts[1]]
                taken += [(a, ufl.conditional(test, 0, far)) for a, far in parts[2]]
                parts[1:] = [taken] if is_known(test) else []
            found[e] = list(dict.fromkeys(pair for part in parts for pair in part))
        return found[e]

    return list(dict.fromkeys(pair for e in expressions for pair in visit(e)))

"""The best control at each point, found by a search inside the pointwise kernel."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np
from firedrake import Constant
from ufl.core.expr import Expr

from ..problems.controls import Box, Finite, Searchable
from .pointwise import Pointwise

_ARRAYS = "const double *restrict"


class Search(Pointwise):
    """Maximise an objective over the controls, and evaluate expressions there.

    The last array passed to a call holds the controls. It is the warm start, with NaN
    for none, and is overwritten with the maximisers.
    """

    def __init__(
        self,
        objective: Expr,
        controls: Searchable,
        expressions: Sequence[Expr],
        symbols: Sequence[Constant],
    ) -> None:
        self._objective = objective
        self._controls = controls
        super().__init__(expressions, symbols)

    def _arrays(self, symbols: Sequence[Constant]) -> dict[Constant, str]:
        arrays = super()._arrays(symbols[:-1])
        self._shared = ["w", "x", "d", "k", *arrays.values()]
        return arrays | {symbols[-1]: "a"}

    def _source(self, expressions: Sequence[Expr]) -> tuple[str, str]:
        unpack = "".join(
            f"{_ARRAYS} {name} = at[{i}];\n" for i, name in enumerate(self._shared)
        )
        helpers = f"""
typedef const double *const *Point;
static inline double objective(Point at, {_ARRAYS} a)
{{
{unpack}double value[1];
{self._program.block([self._objective], "value")}
return value[0] == value[0] ? value[0] : -INFINITY;
}}
{_tables(self._controls)}
{files(__package__).joinpath("search.h").read_text(encoding="utf-8")}
"""
        body = f"const double *at[] = {{{', '.join(self._shared)}}};\nsearch(at, a);\n"
        return helpers, body + self._program.block(expressions, "out")


def no_controls(controls: Searchable | None, count: int) -> np.ndarray:
    """Return the array of controls for a search without a warm start."""
    return np.full((count, controls._grid().shape[1] if controls else 0), np.nan)


def _tables(controls: Searchable) -> str:
    grid = controls._grid()
    lines = [
        f"#define SAMPLES {grid.shape[0]}",
        f"#define SIDES {grid.shape[1]}",
        _table("double", "grid", grid),
    ]
    if not isinstance(controls, Finite):
        sides = controls.intervals
        lines += [
            "#define CONTINUOUS",
            _table("double", "lo", [side.lo for side in sides]),
            _table("double", "hi", [side.hi for side in sides]),
            _table("int", "periodic", [s.periodic and s.lo < s.hi for s in sides]),
            _table("int", "count", [len(axis) for axis in Box(*sides)._axes()]),
        ]
    return "\n".join(lines)


def _table(kind: str, name: str, values: Sequence[float] | np.ndarray) -> str:
    entries = np.ravel(values).astype(int if kind == "int" else float).tolist()
    return f"static const {kind} {name}[] = {{{', '.join(map(repr, entries))}}};"

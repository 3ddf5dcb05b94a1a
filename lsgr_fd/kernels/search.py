"""The best control at each point, found by a search inside the pointwise kernel."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any, Self

import numpy as np
from firedrake import Constant
from ufl.core.expr import Expr

from ..problems.control_set import ControlSet
from ..problems.controls import Searchable
from ..problems.data.parameters import Parameters
from ..support.progress import phase
from .pointwise import Pointwise
from .printer import Program

KEPT = 16
"""The most terms, such as cos α, whose values at the samples all points share."""


class Search(Pointwise):
    """Maximise an objective over the controls, and evaluate expressions there.

    The last array passed to a call holds the controls. It is the warm start, with NaN
    for none, and is overwritten with the maximisers.
    """

    def __init__(
        self,
        objective: Expr,
        controls: Searchable | ControlSet,
        expressions: Sequence[Expr],
        symbols: Sequence[Constant],
    ) -> None:
        self._objective, self._set = objective, _view(controls)
        super().__init__(expressions, symbols)

    def bind(self, parameters: Parameters) -> Self:
        """Return the kernel for these values of the data, and of the control set's."""
        other = super().bind(parameters)
        other._set = self._set.bind(parameters)
        return other

    def constants(self) -> np.ndarray:
        """Return the current numbers and Constants, with those of the control set."""
        return np.concatenate([super().constants(), self._set.numbers()])

    @phase("control_search")
    def run(self, *arrays: Any, **options: Any) -> np.ndarray:
        """Search and evaluate, as `Pointwise.run` does."""
        return super().run(*arrays, **options)

    def _arrays(self, symbols: Sequence[Constant]) -> dict[Constant, str]:
        return super()._arrays(symbols[:-1]) | {symbols[-1]: "a"}

    def _everything(self, expressions: list[Expr]) -> list[Expr]:
        return [self._objective, *expressions]

    def _variant(self) -> Any:
        return self._set.width, bool(self._set.sides)

    def _uniforms(self) -> list[np.ndarray]:
        table = self._set.table()
        return [*super()._uniforms(), table, np.empty((2 + KEPT) * int(table[0]))]

    def _value(self, program: Program, objective: Expr) -> tuple[str, str]:
        """Return helper functions, and the statements that set ``value[0]``."""
        return "", program.block([objective], "value", KEPT)

    def _source(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        names = ["w", "x", "d", "k", *list(self._symbols.values())[:-1]]
        unpack = "".join(f"const double *restrict {n} = at->{n};\n" for n in names)
        before, value = self._value(program, expressions[0])
        helpers = f"""{before}
#define SIDES {self._set.width}
{"#define CONTINUOUS" if self._set.sides else ""}
struct point {{ const double *set, *const *t, *{", *".join(names)}; }};
typedef const struct point *restrict Point;
enum use {{ IGNORE, WRITE, READ }};
#define SLOT(i) kept[i * stride]
#define KEPT(i, e) (use == READ ? SLOT(i) : use == WRITE ? SLOT(i) = (e) : (e))
static inline __attribute__((always_inline))
double evaluate(Point at, const double *a, double *kept, long stride, enum use use)
{{
{unpack}const double *const *t = at->t;
double value[1];
{value}
return value[0] == value[0] ? value[0] : -INFINITY;
}}
{files(__package__).joinpath("search.h").read_text(encoding="utf-8")}
"""
        body = f"""
const struct point at = {{(double *)shared[2], t, {", ".join(names)}}};
search(&at, a, (double *)shared[3], n == 0);
"""
        return helpers, body + program.block(expressions[1:], "out")


def no_controls(controls: Searchable | ControlSet | None, count: int) -> np.ndarray:
    """Return the array of controls for a search without a warm start."""
    return np.full((count, _view(controls).width if controls else 0), np.nan)


def _view(controls: Searchable | ControlSet) -> ControlSet:
    return controls if isinstance(controls, ControlSet) else ControlSet(controls)

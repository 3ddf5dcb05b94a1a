"""The best control at each point, found by a search inside the pointwise kernel."""

import copy
import re
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, Self

import numpy as np
import ufl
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

_PLAY = """
at.second_set = (double *)shared[5], at.second_room = (double *)shared[6];
const int nested = play(&at, a, (double *)shared[4], *(double *)shared[2]);
double pair[2][BOTH];
for (int i = 0; i < BOTH; i++) pair[0][i] = pair[1][i] = a[i];
const double share = {mixes} && nested ? mixture(&at, a, pair) : 0;
"""
_MIX = """
double other[{width}], *const first = out;
for (int m = 0; m <= (share > 0); m++) {{
  const double *a = pair[m];
  double *out = m ? other : first;
  {outputs}
}}
for (int i = 0; i < {width} && share > 0; i++)
  first[i] += share * (other[i] - first[i]);
"""


class Search(Pointwise):
    """Maximise an objective over the controls, and evaluate expressions there.

    The last array passed to a call holds the controls. It is the warm start, with NaN
    for none, and is overwritten with the maximisers.

    In a game the first player maximises the least value that the second can then reach.
    If the kernel `mixes`, and two replies are equally good, it returns their mixture of
    the expressions; see game.h. That is for N's tangent, and not for a control.
    """

    def __init__(
        self,
        objective: Expr,
        controls: Searchable | ControlSet,
        expressions: Sequence[Expr],
        symbols: Sequence[Constant],
        mixes: bool = False,
    ) -> None:
        self._objective, self._set = objective, _view(controls)
        self._mixes, self._held = mixes, False
        super().__init__(expressions, symbols)

    def bind(self, parameters: Parameters) -> Self:
        """Return the kernel for these values of the data, and of the control set's."""
        other = super().bind(parameters)
        other._set = self._set.bind(parameters)
        return other

    def holding(self) -> Self:
        """Return a game's kernel in which the first player keeps the warm start."""
        other = copy.copy(self)
        other._held = True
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
        sets = self._set.players or [self._set]
        return self._mixes and len(sets), *(
            (own.width, bool(own.sides)) for own in sets
        )

    def _uniforms(self) -> list[np.ndarray]:
        found = [*super()._uniforms(), np.array([self._held], float)]
        for own in self._set.players or [self._set]:
            found += (table := own.table()), np.empty((2 + KEPT) * int(table[0]))
        return found

    def _value(self, program: Program, objective: Expr) -> str:
        """Return the statements that set ``value[0]``."""
        return program.block([objective], "value", KEPT)

    def _source(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        structure, start, unpack = point_structure([*self._symbols.values()][:-1])
        helpers = f"""{structure}
struct maximum {{ double value, round_off; }};
enum use {{ IGNORE, WRITE, READ }};
#define SLOT(i) kept[i * stride]
#define KEPT(i, e) (use == READ ? SLOT(i) : use == WRITE ? SLOT(i) = (e) : (e))
static inline double ranked(double v) {{ return v == v ? v : -INFINITY; }}
static inline __attribute__((always_inline))
double evaluate(Point at, const double *a, double *kept, long stride, enum use use)
{{
{unpack}double value[1];
{self._value(program, expressions[0])}
return value[0];
}}
"""
        start += "at.set = (double *)shared[3];\n"
        outputs = program.block(expressions[1:], "out")
        if not self._set.players:
            helpers += "#define objective(...) ranked(evaluate(__VA_ARGS__))\n"
            call = "search(&at, a, (double *)shared[4], n == 0);\n"
            return helpers + _search(self._set, ""), start + call + outputs
        game = _header("game.h")
        for name, own in zip(("first", "second"), self._set.players, strict=True):
            helpers += f"#define {name.upper()} {own.width}\n"
            helpers += f"#define {name.upper()}_IS_CONTINUOUS\n" * bool(own.sides)
            game = game.replace(f"SEARCH({name}_)", _search(own, f"{name}_"))
        play = _PLAY.format(mixes=int(self._mixes))
        return helpers + game, start + play + self._of_pair(outputs)

    def _of_pair(self, outputs: str) -> str:
        """Return the statements that fill ``out`` from `pair` and `share`."""
        return _MIX.format(width=self.width, outputs=outputs)


class Replies(Search):
    """The kernel of the two controls that a game mixes, and the second's share."""

    def __init__(self, search: Search) -> None:
        alpha = search.symbols[-1]
        super().__init__(
            search._objective,
            search._set,
            [alpha, alpha, ufl.zero()],
            search.symbols,
            True,
        )

    def _variant(self) -> Any:
        return "replies", super()._variant()

    def _of_pair(self, outputs: str) -> str:
        return """
for (int i = 0; i < 2 * BOTH; i++) out[i] = pair[i / BOTH][i % BOTH];
out[2 * BOTH] = share;
"""


def point_structure(arrays: list[str]) -> tuple[str, str, str]:
    """Return C's ``struct point``, by which a kernel hands its arrays to a function.

    Also return the statement that fills ``at`` with them, and those that unpack it.
    """
    names = ["w", "x", "d", "k", *arrays]
    structure = f"""
struct point {{
  const double *set, *const *t, *{", *".join(names)};
  /* In a game: the second's table and scratch space, and the opponent's control. */
  double *second_set, *second_room;
  const double *other;
  int nested;
}};
typedef const struct point *restrict Point;"""
    unpack = "".join(f"const double *restrict {n} = at->{n};\n" for n in names)
    start = f"struct point at = {{0, t, {', '.join(names)}}};\n"
    return structure, start, unpack + "const double *const *t = at->t;\n"


def _header(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _search(controls: ControlSet, prefix: str) -> str:
    """Return search.h for one set, with a prefix on the names of its functions."""
    text = _header("search.h")
    names = "|".join(["objective", *re.findall(r"^static [^(]*\b(\w+)\(", text, re.M)])
    head = f"#define SIDES {controls.width}\n"
    head += "#define CONTINUOUS\n" * bool(controls.sides)
    return head + re.sub(rf"\b({names})\(", rf"{prefix}\1(", text)


def no_controls(controls: Searchable | ControlSet | None, count: int) -> np.ndarray:
    """Return the array of controls for a search without a warm start."""
    return np.full((count, _view(controls).width if controls else 0), np.nan)


def _view(controls: Searchable | ControlSet) -> ControlSet:
    return controls if isinstance(controls, ControlSet) else ControlSet(controls)

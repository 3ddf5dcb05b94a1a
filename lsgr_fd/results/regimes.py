"""The solution of a problem with regimes."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..estimates.richardson import Estimate
from ..geometry.fields import component, function_of, stacked
from ..problems.coefficients import Coefficient, as_expression
from ..support.exceptions import Step
from ..support.tables import as_lists
from . import plotting
from .evaluation import lacks
from .solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False, kw_only=True)
class RegimeSolution(Solution):
    """A `Solution` whose u, g and `u_error` have a component for each regime.

    ``solution[j]`` is that of one regime, with its control, contact and action.
    """

    _parts: list[Solution] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self._parts)

    def __iter__(self) -> Iterator[Solution]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, j: int) -> Solution:
        if not isinstance(j, numbers.Integral):
            raise TypeError(f"A regime is named by its number, not by {j!r}.")
        if not -len(self) <= j < len(self):
            raise IndexError(
                f"There is no regime {j}: they run from 0 to {len(self) - 1}."
            )
        part, j = self._parts[j], j % len(self)
        part.time, part.ergodic_constant = self.time, self.ergodic_constant
        part.steps = self.steps
        part._origin = self._origin and self._origin.of_regime(j)
        part._data = self._data
        if part._error is None and self._error is not None:
            part._error = partial(self._estimate_in, j)
        return part

    def _estimate_in(self, j: int) -> Estimate:
        found = self._estimate()
        assert found
        return found.mapped(lambda f: component(f, j))

    def evaluate(self, points: ArrayLike, what: str = "u") -> np.ndarray:
        """Return the field of each regime, by (point, regime, ...); collective.

        Where only some regimes have it, the others give 0 for "contact", or else NaN.
        """
        return self._by_regime(Solution.evaluate, points, what)

    def evaluate_error(self, points: ArrayLike, what: str = "u") -> np.ndarray:
        """Return the error of `evaluate`, by (point, regime, ...); collective."""
        return self._by_regime(Solution.evaluate_error, points, what)

    def _by_regime(
        self, read: Callable[..., np.ndarray], points: ArrayLike, what: str
    ) -> np.ndarray:
        having = [part for part in self if not lacks(part, what)] or self
        found = {id(part): read(part, points, what) for part in having}
        first, *others = found.values()
        if any(values.shape != first.shape for values in others):
            raise ValueError(
                f'The regimes\' "{what}" differ in shape. Ask solution[j] for each.'
            )
        absent = np.full(first.shape, 0.0 if what == "contact" else np.nan)
        return np.stack([found.get(id(part), absent) for part in self], axis=1)

    def errors(self, exact: Coefficient) -> dict[str, float]:
        """Return the norms over all regimes, given a list with the exact u of each."""
        pairs = zip(self, by_regime(exact, len(self), "exact"), strict=True)
        found = [part.errors(one) for part, one in pairs]
        whole = {name: math.hypot(*(row[name] for row in found)) for name in found[0]}
        return whole | {"Linf_u": max(row["Linf_u"] for row in found)}

    @no_annotations
    def plot(self) -> "Figure":
        """Return the figure of `Solution.plot`, with every regime."""
        return plotting.plot([*self])

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({len(self)} regimes, ", 1)


def joined(
    parts: list[Solution], history: Sequence[Step], regimes: bool = True
) -> Solution:
    """Return the solution that has these parts; without `regimes`, the only one."""
    first = parts[0]
    for part in parts:
        part.history = list(history)
    if not regimes:
        return first
    V = first.indicators.function_space()
    if any(part.action is not None for part in parts):
        for part in (part for part in parts if part.action is None):
            part.action = function_of(V, np.full(V.node_set.size, -1), "action")
    sizes = np.linalg.norm([part.indicators.dat.data_ro for part in parts], axis=0)
    return RegimeSolution(
        u=stacked([part.u for part in parts]),
        g=stacked([part.g for part in parts]),
        estimate=math.hypot(*(part.estimate for part in parts)),
        indicators=function_of(V, sizes, "indicators"),
        history=list(history),
        method=first.method,
        ergodic_constant=first.ergodic_constant,
        _parts=parts,
    )


def parts_of(solution: Solution) -> list[Solution]:
    """Return the solution of each regime; without regimes, this one."""
    return [*solution] if isinstance(solution, RegimeSolution) else [solution]


def split_anew(solution: Solution) -> None:
    """Make each regime's u and g those of the whole, through pyadjoint's tape if on."""
    for j, part in enumerate(parts_of(solution)):
        if part is not solution:
            part.u, part.g = component(solution.u, j), component(solution.g, j)


def by_regime(given: Any, count: int, name: str) -> list[Any]:
    """Return a coefficient or a `Solution` for each of `count` regimes, or for none.

    One serves them all, unless it is a list, or a vector of that length.
    """
    if count and hasattr(given, "__array__") and not isinstance(given, Expr):
        given = as_lists(f"`{name}`", given)
    several = isinstance(given, RegimeSolution) or (
        count and isinstance(given, list | tuple)
    )
    if several and len(given) != count:
        raise ValueError(
            f"`{name}` is for {len(given)} regimes, but the problem has "
            f"{count or 'none'}. Give one coefficient or Solution, or one for each "
            "regime."
        )
    if several:
        return [*given]
    if not count or isinstance(given, Solution):
        return [given] * max(count, 1)

    def part(j: int, x: Expr) -> Expr:
        value = as_expression(name, given, None, x=x)
        return value[j] if value.ufl_shape == (count,) else value

    return [partial(part, j) for j in range(count)]

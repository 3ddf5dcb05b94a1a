"""Several equations, between which the state moves at random or at will."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...support.matrices import cheapest_round_trips
from ...support.tables import as_lists
from ..base import Problem
from ..coefficients import Coefficient, as_expression, called, is_formula
from ..conditions import Requirement
from ..controls import check_sense
from .links import SENSES, Action, Coupling, Link, rate_requirement

# Each regime has its own kernels and chain, so more would take minutes to set up.
MOST_REGIMES = 200
# A diagonal is the generator's if it is within this part, as if typed with six digits.
_TYPED = 1e-5
_DIAGONAL = (
    "`rates[{0}][{0}]` must be 0, or minus the sum of the other rates in its row. For "
    "a table of probabilities P in a period Δt, give (P − I) / Δt."
)
PAYS = (
    "`switching_costs` has a cycle of switches that pays{}, so the value is infinite. "
    "Make every round trip cost at least 0."
)


class Regimes(Problem):
    """One problem for each regime j, whose left side gains Σₖ rates[j][k] (uₖ − uⱼ).

    The solution has ``solution[j]`` for each regime.

    Parameters
    ----------
    problems
        A `Linear`, `HJB` or `FullyNonlinear` problem for each of up to 200 regimes,
        with its own coefficients, controls, obstacles, sides, jumps and actions.
    rates
        A square table of coefficients ≥ 0, or a callable of x that returns one. The
        diagonal is 0, or that of the generator.
    switching_costs
        The same for the cost of changing from j to k at will. Under "sup",
        uⱼ ≥ uₖ − cost; under "inf", uⱼ ≤ uₖ + cost. None or ``inf`` forbids a switch.
    sense
        "sup" or "inf", for the switches. If omitted it is that of the HJB problems, and
        otherwise "sup".
    """

    keywords = ("problems", "rates", "switching_costs", "sense")
    _options = ()

    def __init__(
        self,
        problems: Sequence[Problem],
        rates: Coefficient = None,
        switching_costs: Coefficient = None,
        sense: str | None = None,
    ) -> None:
        is_list = isinstance(problems, Sequence)
        self.problems = problems if is_list else as_lists("`problems`", problems)
        self.rates, self.switching_costs, self.sense = rates, switching_costs, sense
        super().__init__()

    def _validate(self) -> None:
        super()._validate()
        problems = self.problems
        if not (
            isinstance(problems, Sequence)
            and problems
            and all(isinstance(p, Problem) for p in problems)
        ):
            raise TypeError(
                "`problems` must be a list with a problem for each regime, not "
                f"{problems!r}."
            )
        if len(problems) > MOST_REGIMES:
            raise ValueError(
                f"`problems` has {len(problems):,} regimes, and the limit is "
                f"{MOST_REGIMES}. Make the regime a further axis of the mesh."
            )
        for j, problem in enumerate(problems):
            if "ergodic" not in problem._options:
                raise TypeError(
                    f"`problems[{j}]` is a {type(problem).__name__}, which cannot be a "
                    "regime. Give Linear, HJB or FullyNonlinear problems."
                )
        if len({bool(problem._given("ergodic")) for problem in problems}) > 1:
            raise ValueError(
                "`problems` has `ergodic` in only some regimes. Give it in all, or in "
                "none."
            )
        check_sense(self.sense)
        self._check_numbers()

    def _check_numbers(self) -> None:
        """Raise the errors that tables of plain numbers show at once."""
        count = len(self.problems)
        rates = _numbers("rates", self.rates, count)
        costs = _numbers("switching_costs", self.switching_costs, count)
        for j, k in np.argwhere((rates < 0) & ~np.eye(count, dtype=bool)):
            raise ValueError(
                f"`rates[{j}][{k}]` is negative: {rates[j, k]:g}. Give a rate ≥ 0."
            )
        for j in np.flatnonzero(
            (rates.diagonal() != 0)
            & (abs(rates.sum(axis=1)) > _TYPED * abs(rates.diagonal()))
        ):
            raise ValueError(_DIAGONAL.format(j))
        if cheapest_round_trips(np.where(np.isnan(costs), np.inf, costs)[None])[0] < 0:
            raise ValueError(PAYS.format(""))

    def _sense(self) -> float:
        if self.sense:
            return SENSES[self.sense]
        senses = {
            problem._sense() for problem in self.problems if "sense" in problem.keywords
        }
        if len(senses) > 1 and self.switching_costs is not None:
            raise ValueError(
                '`problems` has both "sup" and "inf". Give Regimes its own `sense`.'
            )
        return max(senses, default=1.0)

    def _couplings(self, x: Expr) -> Iterator[Coupling]:
        """Yield each regime's random and chosen switches to the others."""
        count, sense = len(self.problems), self._sense()
        rates = _expressions("rates", self.rates, count, x)
        costs = _expressions("switching_costs", self.switching_costs, count, x)
        for j in range(count):
            others = [k for k in range(count) if k != j]
            links = [Link(rates[j][k], k) for k in others if _is_given(rates[j][k])]
            requirements = [
                rate_requirement(f"rates[{j}][{link.regime}]", link.weight)
                for link in links
            ]
            if _is_given(own := rates[j][j]):
                miss = abs(own + sum(link.weight for link in links))
                message = _DIAGONAL.format(j).replace(
                    "row.", "row, but at {} it is not."
                )
                requirements.append(
                    Requirement(
                        f"rates[{j}][{j}]",
                        ufl.conditional(miss > _TYPED * abs(own), -abs(own), 0),
                        message=message,
                    )
                )
            switches = [
                Action(f"switching_costs[{j}][{k}]", k, sense, costs[j][k], k)
                for k in others
                if costs[j][k] is not None
            ]
            yield Coupling(tuple(links), tuple(switches), tuple(requirements))


def _is_given(rate: Expr | None) -> bool:
    return not (rate is None or isinstance(rate, ufl.classes.Zero))


def _table(name: str, given: Any, count: int) -> list[list[Any]]:
    """Return a square table as lists; None if it was omitted."""
    if given is None:
        return [[None] * count] * count
    rows = as_lists(f"`{name}`", given)
    rows = rows if isinstance(rows, list) else []
    lengths = [len(row) for row in rows if isinstance(row, list)]
    if len(rows) != count or lengths != [count] * count:
        raise ValueError(
            f"`{name}` must be a table of the shape {count} × {count}, with a row and "
            f"a column for each regime, but its rows have the lengths {lengths}."
        )
    return rows


def _numbers(name: str, given: Any, count: int) -> np.ndarray:
    """Return a table's finite numbers, with NaN for every other entry."""
    rows = _table(name, None if is_formula(given) else given, count)
    table = [
        [e if isinstance(e, numbers.Real) else np.nan for e in row] for row in rows
    ]
    values = np.array(table, float)
    return np.where(np.isfinite(values), values, np.nan)


def _expressions(name: str, given: Any, count: int, x: Expr) -> list[list[Any]]:
    """Return a table's entries as expressions, or None where there is no move."""
    if is_formula(given):
        given = called(name, given, {"x": x})

    def entry(j: int, k: int, value: Any) -> Expr | None:
        is_infinite = isinstance(value, numbers.Real) and value == math.inf
        if value is None or (is_infinite and name == "switching_costs"):
            return None
        return as_expression(f"{name}[{j}][{k}]", value, (), x=x)

    return [
        [entry(j, k, value) for k, value in enumerate(row)]
        for j, row in enumerate(_table(name, given, count))
    ]

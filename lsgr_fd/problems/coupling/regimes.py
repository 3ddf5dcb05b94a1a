"""Several equations, between which the state moves at random or at will."""

import math
import numbers
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ...support.matrices import cheapest_round_trips
from ...support.tables import as_lists
from ..base import Problem
from ..coefficients import Coefficient, as_expression, called, is_formula
from ..conditions import Requirement
from ..controls import Players, Searchable, check_sense, named
from ..jet import symbol
from .coupled import MOST_EQUATIONS, Coupled, Row
from .jumps import arguments_of
from .links import SENSES, Action, Coupling, Link, rate_requirement

# A diagonal is the generator's if it is within this part, as if typed with six digits.
_TYPED = 1e-5
_DIAGONAL = (
    "`rates[{0}][{0}]` must be 0, or minus the sum of the other rates in its row. For "
    "a table of probabilities P in a period Δt, give (P − I) / Δt."
)
_SEVERAL_SHAPES = (
    "The regimes' controls differ in shape, so give a table whose entries are "
    "callables of (x, alpha)."
)
PAYS = (
    "`switching_costs` has a cycle of switches that pays{}, so the value is infinite. "
    "Make every round trip cost at least 0."
)


class Regimes(Coupled):
    """One problem for each regime j, whose left side gains Σₖ rates[j][k] (uₖ − uⱼ).

    It is the case of `Coupled` that has a maximum principle. The solution has
    ``solution[j]`` for each regime.

    Parameters
    ----------
    problems
        A `Linear`, `HJB`, `Isaacs` or `FullyNonlinear` problem for each of up to 200
        regimes, with its own coefficients, controls, obstacles, sides, jumps and
        actions.
    rates
        A square table of coefficients ≥ 0, or a callable of x that returns one. The
        diagonal is 0, or that of the generator. A callable may take ``(x, alpha)``, and
        then the row j reads the control of the regime j.
    switching_costs
        Such a table, of x alone, for the cost of changing from j to k at will. Under
        "sup", uⱼ ≥ uₖ − cost; under "inf", uⱼ ≤ uₖ + cost. None or ``inf`` forbids it.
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
        Problem.__init__(self)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of regimes."""
        return len(self.problems)

    def _check_rows(self) -> None:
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
        if len(problems) > MOST_EQUATIONS:
            raise ValueError(
                f"`problems` has {len(problems):,} regimes, and the limit is "
                f"{MOST_EQUATIONS}. Make the regime a further axis of the mesh."
            )
        for j, problem in enumerate(problems):
            if isinstance(problem, Coupled) or "jumps" not in problem._options:
                raise TypeError(
                    f"`problems[{j}]` is a {type(problem).__name__}, which cannot be a "
                    "regime. Give Linear, HJB, Isaacs or FullyNonlinear problems."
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

    def _rows(self, x: Expr) -> Iterator[Row]:
        """Yield each regime, with its random and chosen switches to the others."""
        count, sense = self.count, self._sense()
        costs = _called("switching_costs", self.switching_costs, count, {"x": x})
        sets = [problem._controls() for problem in self.problems]
        kinds = {_shapes(controls): controls for controls in sets if controls}

        @cache
        def rates_for(kind: tuple) -> tuple[Constant, dict[str, Expr], list[list[Any]]]:
            """Return a symbol for such a control; it as arguments; and the table."""
            alpha = symbol(*kinds[kind]._shape) if kinds else symbol()
            own = named(kinds.get(kind), alpha)
            arguments = arguments_of(self.rates, {"x": x}, own)
            try:
                return alpha, own, _called("rates", self.rates, count, arguments)
            except (TypeError, ValueError) as error:
                if len(kinds) > 1 and len(arguments) > 1:
                    error.args = (f"{error} {_SEVERAL_SHAPES}",)
                raise

        def coupling(j: int, control: Expr | None) -> Coupling:
            given = sets[j]
            alpha, own, table = rates_for(
                _shapes(given) if given else max(kinds, default=())
            )
            rates = [
                _rate(j, k, rate, arguments_of(rate, {"x": x}, own), alpha, control)
                for k, rate in enumerate(table[j])
            ]
            switches = [
                Action(name, k, sense, as_expression(name, cost, (), x=x), k)
                for k, cost in enumerate(costs[j])
                if k != j and not _is_forbidden(cost)
                for name in [f"switching_costs[{j}][{k}]"]
            ]
            return _random_switches(j, rates)._replace(actions=tuple(switches))

        for j, problem in enumerate(self.problems):
            yield problem, partial(coupling, j)


def _shapes(controls: Searchable) -> tuple[tuple[int, ...], ...]:
    """Return the shape of each player's control."""
    sets = controls.sets if isinstance(controls, Players) else [controls]
    return tuple(own._shape for own in sets)


def _rate(
    j: int,
    k: int,
    given: Any,
    arguments: dict[str, Expr],
    alpha: Constant,
    control: Expr | None,
) -> Expr:
    """Return an entry of `rates`, with the regime's control for the symbol `alpha`."""
    if given is None:
        return ufl.zero()
    name = f"rates[{j}][{k}]"
    rate = as_expression(name, given, (), **arguments)
    if alpha not in extract_type(rate, Constant):
        return rate
    if control is None:
        raise ValueError(
            f"`{name}` reads the control, but `problems[{j}]` has no set of controls. "
            "Make it an HJB problem with a Finite, an Interval or a Box."
        )
    return ufl.replace(rate, {alpha: control})


def _random_switches(j: int, rates: list[Expr]) -> Coupling:
    """Return the links of the regime j, given its row of rates."""
    links = [Link(r, k) for k, r in enumerate(rates) if k != j and _is_given(r)]
    requirements = [
        rate_requirement(f"rates[{j}][{link.regime}]", link.weight) for link in links
    ]
    if _is_given(own := rates[j]):
        miss = abs(own + sum(link.weight for link in links))
        requirements.append(
            Requirement(
                f"rates[{j}][{j}]",
                ufl.conditional(miss > _TYPED * abs(own), -abs(own), 0),
                message=_DIAGONAL.format(j).replace(
                    "row.", "row, but at {} it is not."
                ),
            )
        )
    return Coupling(tuple(links), (), tuple(requirements))


def _is_forbidden(cost: Any) -> bool:
    return cost is None or (isinstance(cost, numbers.Real) and cost == math.inf)


def _is_given(rate: Expr) -> bool:
    return not isinstance(rate, ufl.classes.Zero)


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


def _called(
    name: str, given: Any, count: int, arguments: dict[str, Expr]
) -> list[list[Any]]:
    """Return a square table as lists, given it or a callable that returns it."""
    table = called(name, given, arguments) if is_formula(given) else given
    return _table(name, table, count)

"""The one view of regimes, jumps and actions that the rest of the library reads.

A link is a nonlocal term of the generator, weight × (linked − u). Its linked value is u
in another regime, or the mean of u(to(x, size)) over the law of the sizes. An action is
an intervention that the controller may choose: a switch, an impulse or a push. It makes
the equation a quasi-variational inequality.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Constant
from ufl.algorithms import replace
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..coefficients import as_expression
from ..conditions import Requirement
from ..control_set import ControlSet
from ..controls import Box, Finite, Interval, Players, named
from ..jet import Jet, symbol
from ..ranges import ChangeOfVariable, ends_of
from .actions import Impulse, Push
from .jumps import Jumps, arguments_of
from .laws import ONE_SIZE, Law, coarsest_rule, law_of

# A landing point that depends on a continuous control is tabulated on a grid of
# controls, and the jump terms are interpolated linearly between them. These are the
# grid's intervals along each axis, by the number of axes.
_PARTS = {1: 64, 2: 10, 3: 4}
# Each of those controls is one more term in every kernel, so more would take minutes to
# compile.
MOST_TABULATED = 1000
SENSES = {"sup": 1.0, "inf": -1.0}
"""The sign of each sense."""


class Link(NamedTuple):
    """A move at the rate `weight`, to another regime or to the landings `to`.

    Attributes
    ----------
    size, law
        The symbol for a size in `to`, and the law of the sizes.
    value, gradient
        In `Coupled`, the symbols by which N itself reads the linked value and its
        gradient. The rate is then 0, and `regime` is any column of the iterate.
    """

    weight: Expr
    regime: int | None = None
    to: Expr | None = None
    size: Constant | None = None
    law: Law = ONE_SIZE
    value: Constant | None = None
    gradient: Constant | None = None

    def draw_sizes(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return independent random sizes, one to a row."""
        return self.law.draw(count, random).reshape(count, -1)


class Action(NamedTuple):
    """A move that may be made at once: to a regime, by an impulse `to`, or by pushing.

    Attributes
    ----------
    number
        What `Solution.action` shows.
    size, sizes
        The symbol in an impulse's `to` and `cost`, and the set that it is searched in.
    """

    name: str
    number: int
    sense: float
    cost: Expr
    regime: int | None = None
    direction: Expr | None = None
    to: Expr | None = None
    size: Constant | None = None
    sizes: ChangeOfVariable | None = None


class Coupling(NamedTuple):
    """An equation's moves, and what must hold of their data."""

    links: tuple[Link, ...] = ()
    actions: tuple[Action, ...] = ()
    requirements: tuple[Requirement, ...] = ()

    @property
    def weights(self) -> Expr:
        """The vector of the links' weights."""
        return ufl.as_vector([link.weight for link in self.links])

    @property
    def moves(self) -> list[Link | Action]:
        """The links and the actions."""
        return [*self.links, *self.actions]

    @property
    def expressions(self) -> list[Expr]:
        """Every expression that may hold a user's Constants and Functions."""
        parts = [e for link in self.links for e in (link.weight, link.to)]
        for action in self.actions:
            parts += [action.cost, action.direction, action.to]
            parts += ControlSet(action.sizes.searched).inputs if action.sizes else []
        return [e for e in parts if e is not None]


def rate_requirement(name: str, rate: Expr) -> Requirement:
    """Return that a rate is not negative."""
    return Requirement(
        name, rate, message=f"`{name}` is negative at {{}}. Give a rate ≥ 0."
    )


def coupling_of(
    jumps: Sequence[Jumps],
    actions: Sequence[Impulse | Push],
    jet: Jet,
    ranges: ChangeOfVariable | None,
    sense: float,
    of_regime: Coupling,
) -> Coupling:
    """Return a problem's own moves, with those to other regimes."""
    links, requirements = [*of_regime.links], [*of_regime.requirements]
    alpha = named(ranges.searched, ranges.control) if ranges else {}
    for k, jump in enumerate(jumps):
        name, law = f"jumps[{k}]", law_of(jump.sizes, jump.weights)
        size, at = symbol(*coarsest_rule(law, jet.d).sizes.shape[1:]), {"x": jet.x}
        sized = at | ({} if jump.sizes is None else {"size": size})
        rate = as_expression(
            f"{name}.rate", jump.rate, (), **arguments_of(jump.rate, at, alpha)
        )
        to = as_expression(
            f"{name}.to", jump.to, (jet.d,), **arguments_of(jump.to, sized, alpha)
        )
        requirements.append(rate_requirement(f"{name}.rate", rate))
        links += [
            Link(rate * share, None, landing, size, law)
            for share, landing in _by_control(name, to, jet, ranges)
        ]
    own = [_action(k, action, jet, sense) for k, action in enumerate(actions)]
    requirements += [r for action in own if action.sizes for r in action.sizes.widths]
    switches = (
        action._replace(number=action.number + len(own)) for action in of_regime.actions
    )
    return Coupling(tuple(links), (*own, *switches), tuple(requirements))


def _action(index: int, given: Impulse | Push, jet: Jet, sense: float) -> Action:
    name, x, shape = f"actions[{index}]", jet.x, (jet.d,)
    sense = SENSES[given.sense] if given.sense else sense
    if isinstance(given, Push):
        direction = as_expression(f"{name}.direction", given.direction, shape, x=x)
        cost = as_expression(f"{name}.cost", given.cost, (), x=x)
        return Action(name, index, sense, cost, direction=direction)
    size = symbol(*given.controls._shape)
    sizes = ChangeOfVariable(given.controls, x, size)
    cost = as_expression(f"{name}.cost", given.cost, (), x=x, size=sizes.control)
    to = as_expression(f"{name}.to", given.to, shape, x=x, size=sizes.control)
    return Action(name, index, sense, cost, to=to, size=size, sizes=sizes)


def _by_control(
    name: str, to: Expr, jet: Jet, ranges: ChangeOfVariable | None
) -> Iterator[tuple[Expr, Expr]]:
    """Yield the weight and the landing point of each tabulated control.

    The weights are hat functions of the control α, and sum to 1.
    """
    alpha = jet.alpha
    if not ranges or alpha not in extract_type(to, Constant):
        yield 1, to
        return
    if ranges.control_is_infinite is not None:
        raise ValueError(
            f"`{name}.to` reads a control whose Interval is infinite. Give `controls` "
            "finite ends."
        )
    if isinstance(controls := ranges.searched, Players):
        raise ValueError(
            f"`{name}.to` reads a control, which it cannot in an Isaacs problem. Give "
            "one Jumps for each landing, and let the controls enter their rates."
        )
    if isinstance(controls, Box):
        sides, components, read = controls.intervals, [*alpha], _components(to, alpha)
    else:
        sides, components, read = (controls,), [alpha], {0}
    continuous = sum(isinstance(sides[i], Interval) for i in read)
    parts = _PARTS[min(max(continuous, 1), max(_PARTS))]
    count = math.prod(
        len(side.values) if isinstance(side, Finite) else (side.samples or parts) + 1
        for side in (sides[i] for i in read)
    )
    if count > MOST_TABULATED:
        raise ValueError(
            f"`{name}.to` reads the control, so it is tabulated at {count:,} controls, "
            f"and the limit is {MOST_TABULATED:,}. Give `controls` fewer values or "
            "`samples`."
        )
    knots = [
        [*_knots(side, components[i], jet, parts)] if i in read else [(1, 0)]
        for i, side in enumerate(sides)
    ]
    for corner in product(*knots):
        hats, values = zip(*corner, strict=True)
        control = ufl.as_vector(values) if isinstance(controls, Box) else values[0]
        yield math.prod(hats), replace(to, {alpha: control})


def _components(expression: Expr, alpha: Expr) -> set[int]:
    """Return which components of the vector `alpha` an expression reads."""
    indexed = {
        e.ufl_operands[1][0]
        for e in extract_type(expression, ufl.classes.Indexed)
        if e.ufl_operands[0] is alpha
    }
    read = {int(i) for i in indexed if isinstance(i, ufl.classes.FixedIndex)}
    # If α is left once those are numbers, it is also read whole.
    rest = replace(expression, {alpha[i]: ufl.as_ufl(math.pi) for i in read})
    return set(range(len(alpha))) if alpha in extract_type(rest, Constant) else read


def _knots(
    side: Finite | Interval, alpha: Expr, jet: Jet, parts: int
) -> Iterator[tuple[Expr, Expr]]:
    """Yield the hat function in `alpha`, and the control, of each knot of a set."""
    if isinstance(side, Finite):
        left = ufl.as_ufl(1)
        for value in ControlSet(side).expressions():
            # A value that is listed twice must count once.
            gap = alpha - value
            share = ufl.conditional(ufl.inner(gap, gap) > 0, 0, left)
            yield share, value
            left = left - share
        return
    lo, hi = ends_of(side, jet.x)
    parts = side.samples or parts
    place = parts * (alpha - lo) / ufl.conditional(ufl.gt(hi, lo), hi - lo, 1)
    hats = [ufl.max_value(1 - abs(place - k), 0) for k in range(parts + 1)]
    inner = [0, 0, *hats[1:-1], 0, 0]
    for k, hat in enumerate(hats):
        spread = jet.table_smoothing * (inner[k] - 2 * inner[k + 1] + inner[k + 2])
        yield hat + spread, lo + (hi - lo) * (k / parts)

"""What a controller may do to the state at once, for a cost."""

from collections.abc import Callable
from typing import Any

from ..coefficients import Coefficient, check_arguments
from ..controls import Searchable, check_sense


class Impulse:
    """The state may be moved at once to ``to(x, size)``.

    Under "sup", u(x) ≥ u(to(x, size)) − cost(x, size) for every size, and the equation
    holds where no size attains that. Under "inf", u(x) ≤ u(to) + cost. A landing beyond
    the boundary is as for `Jumps`.

    Parameters
    ----------
    to, cost
        The landing point and the cost: coefficients, or callables of ``(x, size)``.
    controls
        The sizes: a `Finite` set, an `Interval` or a `Box`.
    sense
        "sup" or "inf"; if omitted, the problem's, and "sup" for `Linear`.
    """

    def __init__(
        self,
        to: Callable[..., Any],
        cost: Coefficient,
        controls: Searchable,
        sense: str | None = None,
    ) -> None:
        check_arguments("to", to, ("x", "size"))
        check_arguments("cost", cost, ("x", "size"))
        if not isinstance(controls, Searchable):
            raise TypeError(
                f"Impulse's `controls` is {controls!r}. Give the sizes as "
                "Finite([...]), Interval(lo, hi) or Box(...)."
            )
        self.to = to
        self.cost = cost
        self.controls = controls
        self.sense = check_sense(sense)


class Push:
    """Singular control: the state may be pushed along a direction, as far as one likes.

    Under "sup", direction·∇u ≤ cost, and the equation holds where that is strict. Under
    "inf", direction·∇u ≥ −cost. The state is never pushed out of the domain.

    Parameters
    ----------
    direction
        A vector coefficient: the move for one unit of pushing.
    cost
        A scalar coefficient: the cost of that unit. A reward is a negative cost.
    sense
        As in `Impulse`.
    """

    def __init__(
        self, direction: Coefficient, cost: Coefficient, sense: str | None = None
    ) -> None:
        check_arguments("direction", direction, ("x",))
        check_arguments("cost", cost, ("x",))
        self.direction, self.cost, self.sense = direction, cost, check_sense(sense)

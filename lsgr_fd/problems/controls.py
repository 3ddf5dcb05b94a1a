"""The sets that the control α of an HJB equation ranges over."""

import math
import numbers
from collections.abc import Callable, Iterable, Set
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..support.tables import as_lists
from .coefficients import Coefficient, check_arguments, is_formula
from .data.constant_array import ConstantArray
from .data.parameters import PRESENT, Parameters


class Finite:
    """A finite control set: α is one of the values.

    Parameters
    ----------
    values
        Numbers, or arrays of one shape. A ``Constant`` among them, or an expression of
        Constants, is read again at each solve.
    """

    def __init__(self, values: Iterable[Any]) -> None:
        self.values = values

    @property
    def values(self) -> np.ndarray:
        """The controls as they are now, one to a row."""
        return self._values()

    @values.setter
    def values(self, values: Iterable[Any]) -> None:
        name = "Finite's `values`"
        # The order of the controls does not matter, so a set will do.
        rows = as_lists(name, list(values) if isinstance(values, Set) else values)
        try:
            self._values = ConstantArray(name, list(rows))
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"Finite's `values` must be a list of numbers or Constants, or of "
                f"arrays of one shape, not {values!r}."
            ) from error
        if self.values.size == 0:
            raise ValueError("Finite's `values` is empty. Give at least one control.")
        self._shape: tuple[int, ...] = self._checked().shape[1:]

    def _checked(self, parameters: Parameters = PRESENT) -> np.ndarray:
        if not np.isfinite(values := self._values(parameters)).all():
            raise ValueError("Finite's `values` holds NaN or infinity. Remove it.")
        return values

    @property
    def _inputs(self) -> list[Expr]:
        return self._values.inputs

    def __repr__(self) -> str:
        return f"Finite({self.values.tolist()})"


class Interval:
    """A continuous control set: α is a number with lo ≤ α ≤ hi.

    Parameters
    ----------
    lo, hi
        The bounds, which may be equal. A ``Constant``, or an expression of Constants,
        is read again at each solve. A callable of x, or any other coefficient, is a
        bound that varies in space. Towards ``-inf`` or ``inf`` the search covers sizes
        from 1e-9 to 1e9; the other end is then open, so ln α needs no guard.
    periodic
        Whether `lo` and `hi` are the same control, as for an angle.
    samples
        The search scans this many equal parts of the interval, then climbs each peak
        that it saw. Raise it if the Hamiltonian has narrower peaks. The default is
        32; in a `Box` of two, three or more sides it is 12, 6 or 3.
    """

    _shape: tuple[int, ...] = ()
    # Whether the best control is known to be an end, so that no other is tried.
    _ends_only = False

    def __init__(
        self,
        lo: Coefficient,
        hi: Coefficient,
        periodic: bool = False,
        *,
        samples: int | None = None,
    ) -> None:
        self.lo, self.hi = lo, hi
        self._checked()
        if periodic and (self._varies or any(self._infinite)):
            raise ValueError(
                "A `periodic` Interval needs finite ends that do not vary in space. "
                "Give one period, and shift or scale alpha in the coefficients."
            )
        if samples is not None and not (
            isinstance(samples, numbers.Integral) and samples >= 2
        ):
            raise ValueError(f"`samples` must be an integer ≥ 2, not {samples!r}.")
        self.periodic = bool(periodic)
        self.samples = samples

    @property
    def intervals(self) -> tuple["Interval", ...]:
        """The interval itself, as the only side of a box."""
        return (self,)

    @property
    def lo(self) -> Any:
        """The lower bound as it is now; a number, unless it varies in space."""
        return _now(self._lo)

    @lo.setter
    def lo(self, value: Coefficient) -> None:
        self._lo = _bound("lo", value)

    @property
    def hi(self) -> Any:
        """The upper bound as it is now; a number, unless it varies in space."""
        return _now(self._hi)

    @hi.setter
    def hi(self, value: Coefficient) -> None:
        self._hi = _bound("hi", value)

    @property
    def _varies(self) -> bool:
        return not (
            isinstance(self._lo, ConstantArray) and isinstance(self._hi, ConstantArray)
        )

    @property
    def _infinite(self) -> tuple[bool, ...]:
        """Whether each end is infinite for good; a Constant may not be."""
        ends = self._lo, self._hi
        return tuple(
            isinstance(e, ConstantArray) and not e.entries and math.isinf(_now(e))
            for e in ends
        )

    @property
    def _inputs(self) -> list[Expr]:
        return self._lo.inputs + self._hi.inputs

    def _checked(self, parameters: Parameters = PRESENT) -> tuple[Any, Any]:
        lo, hi = ends = _now(self._lo, parameters), _now(self._hi, parameters)
        for end, infinite, sign in zip(ends, self._infinite, (-1, 1), strict=True):
            if isinstance(end, float) and not (
                sign * end > 0 if infinite else math.isfinite(end)
            ):
                raise ValueError(
                    f"Interval's `lo` and `hi` must be finite, not {lo} and {hi}. For "
                    "no bound, give lo = -math.inf or hi = math.inf, as plain numbers."
                )
        if not self._varies and lo > hi:
            raise ValueError(
                f"Interval is reversed: `lo` = {lo} exceeds `hi` = {hi}. Swap them."
            )
        return lo, hi

    def __repr__(self) -> str:
        return f"Interval({self.lo}, {self.hi}, periodic={self.periodic})"


def _now(bound: Any, parameters: Parameters = PRESENT) -> Any:
    return bound(parameters).item() if isinstance(bound, ConstantArray) else bound


def _bound(name: str, value: Coefficient) -> Any:
    """Return a bound as a `ConstantArray` number, or as it is if it varies in space."""
    if is_formula(value):
        check_arguments(name, value, ("x",))
        return value
    try:
        _now(bound := ConstantArray(f"`{name}`", value))
    except (TypeError, ValueError) as error:
        if isinstance(value, Expr) and not value.ufl_shape:
            return value
        raise TypeError(
            f"Interval's `lo` and `hi` must be numbers, Constants or callables of x, "
            f"not {value!r}."
        ) from error
    return bound


class Box:
    """A product of sets: α is a vector with α[i] in ``intervals[i]``.

    Parameters
    ----------
    *intervals
        For each component an `Interval`, or a `Finite` set of numbers.
    """

    def __init__(self, *intervals: Interval | Finite) -> None:
        if not intervals:
            raise ValueError("Box's `intervals` is empty. Give one for each component.")
        if not all(
            isinstance(s, Interval | Finite) and not s._shape for s in intervals
        ):
            raise TypeError(
                f"Box's `intervals` must each be an Interval or a Finite of numbers, "
                f"not {intervals!r}. Write Box(Interval(0, 1), Finite([-1, 1]))."
            )
        self.intervals = intervals
        self._shape: tuple[int, ...] = (len(intervals),)

    def __repr__(self) -> str:
        return f"Box{self.intervals}"


class Feedback:
    """An optimal control that is known in closed form: α = rule(x, u, p, H).

    Parameters
    ----------
    rule
        Returns the α that attains the supremum, or the infimum, when the solution has
        the value u, the gradient p and the Hessian H at x.
    """

    def __init__(self, rule: Callable[..., Any]) -> None:
        if not is_formula(rule):
            raise TypeError(
                f"Feedback's `rule` must be a callable of (x, u, p, H), not {rule!r}."
            )
        check_arguments("rule", rule, ("x", "u", "p", "H"))
        self.rule = rule


class Players:
    """The two sets of a game, as one: a control has α's components, and then β's."""

    def __init__(self, *sets: "Searchable") -> None:
        self.sets = sets
        self._shape: tuple[int, ...] = (sum(math.prod(s._shape) for s in sets),)

    def split(self, control: Expr) -> dict[str, Expr]:
        """Return α and β, each in the shape of its own set."""
        parts = np.split(range(len(control)), [math.prod(self.sets[0]._shape)])
        entries = np.array([*control], dtype=object)
        return {
            name: ufl.as_tensor(entries[part].reshape(given._shape).tolist())
            for name, part, given in zip(
                ("alpha", "beta"), parts, self.sets, strict=True
            )
        }


Searchable = Finite | Interval | Box | Players


def factors_of(controls: Searchable) -> tuple[Finite | Interval, ...]:
    """Return the sets whose product a set is."""
    if isinstance(controls, Players):
        return tuple(part for own in controls.sets for part in factors_of(own))
    return (controls,) if isinstance(controls, Finite) else controls.intervals


def named(controls: Searchable | None, control: Expr | None) -> dict[str, Expr]:
    """Return any control as the arguments of a coefficient."""
    if control is None:
        return {}
    return (
        controls.split(control) if isinstance(controls, Players) else {"alpha": control}
    )


def check_sense(sense: Any) -> str | None:
    """Return "sup", "inf" or None, or raise `ValueError`."""
    if sense not in (None, "sup", "inf"):
        raise ValueError(f'`sense` must be "sup" or "inf", not {sense!r}.')
    return sense

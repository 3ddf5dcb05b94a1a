"""The base class of all problems."""

import inspect
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

from ufl.core.expr import Expr

from ..support.tables import as_lists
from .coefficients import Coefficient, accepts, as_expression, is_formula
from .conditions import BoundaryCondition, Requirement, read_conditions
from .controls import Searchable
from .coupling.actions import Impulse, Push
from .coupling.jumps import Jumps
from .jet import Jet, Operator
from .places import PointMasses, Target
from .spelling import closest, names_read_by

_LIBRARY = __name__.partition(".")[0] + "."
_CONDITIONS = ("dirichlet", "neumann", "robin", "confined")
_OBSTACLES = ("lower_obstacle", "upper_obstacle")
_OPTIONS = (*_CONDITIONS, *_OBSTACLES, "ergodic", "jumps", "actions")


class Problem:
    """An elliptic equation N(x, u, ∇u, D²u) = 0 with its boundary data.

    To add an equation, subclass this, name its coefficients in `keywords` and write
    `residual`. A coefficient is given as a keyword, a class attribute or a method; a
    keyword wins.

    Parameters
    ----------
    **coefficients
        Values for the names in `keywords`, and any of ``dirichlet``, ``neumann``,
        ``robin``, ``lower_obstacle``, ``upper_obstacle``, ``ergodic``, ``jumps`` and
        ``actions``, as in `Linear`.

    Attributes
    ----------
    keywords : tuple of str
        The names of the equation's own coefficients.
    """

    keywords: ClassVar[tuple[str, ...]] = ()

    # The keywords that the library reads for this class, beside the equation's own.
    _options: ClassVar[tuple[str, ...]] = tuple(k for k in _OPTIONS if k != "confined")
    # These three become `Equation`'s `affine_residual`, `self_scaled` and
    # `operator_name`.
    _affine = False
    _has_units_of_H = False
    _operator_name: str | None = "residual"
    # Whether the answer is the map g. Then p is g, and u is free up to a constant.
    _is_a_map = False
    # Whether it is one of the equations of `Coupled`, other than a regime.
    _is_coupled = False

    def __init__(self, **coefficients: Coefficient) -> None:
        known = self._known()
        for name, value in coefficients.items():
            if name not in known:
                guess = closest(name, known)
                raise TypeError(
                    f"{type(self).__name__} has no keyword `{name}`. "
                    + (f"Did you mean `{guess}`? " if guess else "")
                    + f"Its keywords are {', '.join(known)}."
                )
            if value is not None:
                setattr(self, name, value)
        self._validate()

    def residual(self, x: Expr, u: Expr, p: Expr, H: Expr) -> Expr:
        """Return N as a scalar UFL expression that increases with H.

        Parameters
        ----------
        x, u, p, H
            The point, and the value, gradient and Hessian of the solution there.
        """
        raise TypeError(
            f"{type(self).__name__} has no equation. Define `residual(self, x, u, p, "
            "H)`, or use Linear, MongeAmpere, HJB or FullyNonlinear."
        )

    def coefficient(
        self, name: str, x: Expr, shape: tuple[int, ...] | None = ()
    ) -> Expr:
        """Return a coefficient as a UFL expression; zero if it was omitted.

        Parameters
        ----------
        name
            One of `keywords`.
        x
            The coordinate that `residual` was given.
        shape
            The shape that the coefficient must have, or None for any.
        """
        return self._expression(name, shape, x=x)

    def _known(self) -> tuple[str, ...]:
        return (*self.keywords, *self._options)

    def _jumps(self) -> list[Jumps]:
        return self._listed("jumps", Jumps)

    def _actions(self) -> list[Impulse | Push]:
        return self._listed("actions", Impulse, Push)

    def _listed(self, name: str, *kinds: type) -> list[Any]:
        """Return what was given as one object of these kinds, or as a list of them."""
        if (given := self._given(name)) is None:
            return []
        # An iterator would be empty when it is next read.
        items = None if isinstance(given, Iterator) else as_lists(f"`{name}`", given)
        items = items if isinstance(items, list) else [items]
        if not all(isinstance(item, kinds) for item in items):
            wanted = " or ".join(kind.__name__ for kind in kinds)
            raise TypeError(
                f"`{name}` is {given!r}. Give a list of {wanted}. Anything of a "
                "subclass's own needs another name."
            )
        return items

    def _given(self, name: str, arguments: int = 1) -> Coefficient:
        """Return what the user gave under this name, or None."""
        raw = inspect.getattr_static(self, name, None)
        # `f = lambda x: ...` in a class body is a formula, not a method.
        if inspect.isfunction(raw) and accepts(raw, arguments):
            if next(iter(inspect.signature(raw).parameters)) != "self":
                return raw
        return None if raw is None else getattr(self, name)

    def _expression(
        self, name: str, shape: tuple[int, ...] | None, **arguments: Expr
    ) -> Expr:
        value = self._given(name, len(arguments))
        return as_expression(name, 0 if value is None else value, shape, **arguments)

    def _require(self, name: str, meaning: str) -> None:
        if self._given(name) is None:
            raise TypeError(
                f"{type(self).__name__} needs `{name}`, {meaning}. Give it as a "
                "keyword, a class attribute or a method."
            )

    def _validate(self) -> None:
        """Raise the errors that can be seen without a mesh."""
        for name in _OPTIONS:
            if name in self.keywords and name not in ("dirichlet", "neumann"):
                raise TypeError(
                    f"{type(self).__name__} has `{name}` in its `keywords`, but the "
                    "library reads that name. Give the coefficient another."
                )
            if name not in self._options and self._given(name) is not None:
                raise TypeError(f"{type(self).__name__} takes no `{name}`. Remove it.")
        self._jumps()
        self._actions()
        mine = [
            cls
            for cls in type(self).__mro__[:-1]
            if not cls.__module__.startswith(_LIBRARY)
        ]
        names = {name for owner in (self, *mine) for name in vars(owner)}
        names -= {*self._known(), *dir(Problem), *names_read_by(mine)}
        absent = [name for name in self._known() if self._given(name) is None]
        for name in sorted(name for name in names if not name.startswith("_")):
            # On a library class, nothing could read an attribute of any other name.
            if guess := closest(name, absent if mine else self._known()):
                raise TypeError(
                    f"{type(self).__name__} has an attribute `{name}` that nothing "
                    f"reads. Did you mean `{guess}`? If not, start its name with _."
                )
        if (ergodic := self._given("ergodic")) not in (None, True, False):
            raise TypeError(f"`ergodic` must be True or False, not {ergodic!r}.")

    def _controls(self) -> Searchable | None:
        """Return the set over which the residual is maximised or minimised."""
        return None

    def _sense(self) -> float:
        return 1.0

    def _reads_the_solution(self, name: str, plain: int, more: int) -> bool:
        """Return whether a callable takes `more` arguments than the `plain` ones."""
        value = self._given(name, plain + more)
        return (
            is_formula(value)
            and not accepts(self._given(name, plain), plain)
            and accepts(value, plain + more)
        )

    def _control(self, jet: Jet) -> Expr | None:
        """Return the control in terms of the jet, if the problem has one."""
        return None

    def _residual(self, jet: Jet) -> Expr:
        return as_expression(
            "residual", self.residual, (), x=jet.x, u=jet.u, p=jet.p, H=jet.H
        )

    def _determinant(self, jet: Jet) -> Expr | None:
        """Return the f of an equation det D²u = f, if it and not `_residual` is one."""
        return None

    def _masses(self, d: int) -> PointMasses | None:
        """Return the point masses that are added to that f."""
        return None

    def _adds_identity(self, x: Expr) -> bool:
        """Return whether the equation reads I + D²u for its Hessian; see `Jet`."""
        return False

    def _start(self, jet: Jet) -> Literal["tangent", "isotropic"]:
        """Return the kind of initial guess; see `Equation.start`."""
        return "isotropic"

    def _requirements(self, jet: Jet) -> list[Requirement]:
        return []

    def _operator(self, jet: Jet, control: Expr | None) -> Operator | None:
        """Return A, b, c and f, if they and not `_residual` state the equation."""
        return None

    def _conditions(self, jet: Jet) -> list[BoundaryCondition | Target]:
        given = {kind: self._given(kind) for kind in _CONDITIONS}
        given = {k: v for k, v in given.items() if v is not None and v is not False}
        return [
            condition
            for kind, data in (given or {"dirichlet": 0}).items()
            for condition in read_conditions(kind, data, jet.x)
        ]

    def _obstacles(self, jet: Jet) -> dict[str, Expr]:
        return {
            name: self._expression(name, (), x=jet.x)
            for name in _OBSTACLES
            if self._given(name) is not None
        }

"""Several equations that read each other's values, slopes and Hessians."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import ufl
from firedrake import Constant
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..base import Problem
from ..coefficients import (
    Coefficient,
    as_expression,
    called,
    check_arguments,
    is_formula,
)
from ..jet import Jet, unknown
from .links import Coupling, Link

# Each equation has its own kernels and matrix, so more would take minutes to set up.
MOST_EQUATIONS = 200
_DATA = "dirichlet", "neumann", "robin", "lower_obstacle", "upper_obstacle"

Row = tuple[Problem, Callable[[Expr | None], Coupling]]
"""One equation, and the map from its searched control to what it reads of the rest."""


class Coupled(Problem):
    """The equations Fⱼ(x, u, ∇u, D²u) = 0 for the unknowns u₀, u₁ and so on.

    The solution has ``solution[j]`` for each. No proof of convergence covers such a
    system, and it may have several solutions.

    Parameters
    ----------
    F
        A callable ``F(x, u, p, H)`` that reads the value ``u[k]``, the gradient
        ``p[k]`` and the Hessian ``H[k]`` of any unknown. It returns a list of scalars,
        whose entry j increases with ``H[j]``.
    count
        The number of equations, up to 200.
    dirichlet, neumann, robin, confined, lower_obstacle, upper_obstacle
        As in `FullyNonlinear`: one for all, or a list with one for each equation. None
        in a list leaves it out of that equation.
    jumps
        As in `Linear`. Every equation has them.
    **coefficients
        Any further `keywords` of a subclass.
    """

    keywords: ClassVar[tuple[str, ...]] = ("F", "count")
    _options: ClassVar[tuple[str, ...]] = (*_DATA, "confined", "jumps")
    count: Any

    def __init__(
        self,
        F: Callable[..., Any] | None = None,
        count: int | None = None,
        dirichlet: Coefficient = None,
        neumann: Coefficient = None,
        *,
        robin: Any = None,
        confined: Any = None,
        lower_obstacle: Coefficient = None,
        upper_obstacle: Coefficient = None,
        jumps: Any = None,
        **coefficients: Coefficient,
    ) -> None:
        super().__init__(
            F=F,
            count=count,
            dirichlet=dirichlet,
            neumann=neumann,
            robin=robin,
            confined=confined,
            lower_obstacle=lower_obstacle,
            upper_obstacle=upper_obstacle,
            jumps=jumps,
            **coefficients,
        )

    def _validate(self) -> None:
        super()._validate()
        self._check_rows()

    def _check_rows(self) -> None:
        """Raise the errors in the equations that can be seen without a mesh."""
        self._require("F", "a callable of (x, u, p, H) that returns a list")
        self._require("count", "the number of equations")
        if not is_formula(F := self._given("F", 4)):
            raise TypeError(
                f"`F` is {F!r}. Give one callable of (x, u, p, H) that returns the "
                "list of all the equations."
            )
        count = self.count
        if isinstance(count, bool) or not isinstance(count, numbers.Integral):
            raise TypeError(f"`count` is {count!r}. Give the number of equations.")
        if not 0 < int(count) <= MOST_EQUATIONS:
            raise ValueError(f"`count` is {count}. Give 1 to {MOST_EQUATIONS}.")
        self._keywords_of(0)

    def _keywords_of(self, j: int) -> dict[str, Any]:
        """Return the conditions, the obstacles and the jumps of one equation."""
        found = {name: _entry(name, self._given(name), j, self.count) for name in _DATA}
        confined = self._given("confined")
        # A list of markers is for all.
        if isinstance(confined, list | tuple) and any(
            isinstance(e, bool | list | tuple | None) for e in confined
        ):
            confined = _entry("confined", confined, j, self.count)
        return found | {"confined": confined, "jumps": self._given("jumps")}

    def _rows(self, x: Expr) -> Iterator[Row]:
        """Yield each equation."""
        (d,), count = x.ufl_shape, self.count
        # An iterate has every u, and then every g. A link reads one of its columns.
        links = [
            Link(ufl.zero(), column, value=unknown(), gradient=unknown(d))
            for column in range(count * (1 + d))
        ]
        us, gs = links[:count], [links[count + j * d :][:d] for j in range(count)]
        arguments = {
            "x": x,
            "u": ufl.as_vector([u.value for u in us]),
            "p": ufl.as_matrix([[e.value for e in g] for g in gs]),
            "H": ufl.as_tensor([[[*ufl.as_ufl(e.gradient)] for e in g] for g in gs]),
        }
        check_arguments("F", F := self._given("F", 4), (*arguments,))

        def of_tensors(x: Expr, u: Expr, p: Expr, Dg: Expr) -> Any:
            H = _ByUnknown(*map(ufl.sym, Dg.ufl_operands))
            return F(x, _ByUnknown(*u.ufl_operands), _ByUnknown(*p.ufl_operands), H)

        try:
            residuals = _listed(called("F", of_tensors, arguments), count)
        except ValueError as error:
            if isinstance(error.__cause__, IndexError):
                error.args = (
                    f"`F` reads an unknown beyond u[{count - 1}], since `count` is "
                    f"{count}, or an axis beyond x[{d - 1}]. Count both from 0.",
                )
            raise
        for j, residual in enumerate(residuals):
            N, own = as_expression(f"F[{j}]", residual, ()), [us[j], *gs[j]]
            read = {*map(id, extract_type(N, Constant))}
            others = tuple(
                link
                for link in links
                if all(link is not e for e in own)
                and not read.isdisjoint(map(id, (link.value, link.gradient)))
            )
            yield _Equation(j, N, own, self._keywords_of(j)), partial(_reading, others)


def _reading(links: tuple[Link, ...], control: Expr | None) -> Coupling:
    """Return the coupling of an equation that has no control."""
    return Coupling(links)


class _ByUnknown(ufl.classes.ListTensor):
    """A tensor whose rows may be counted and sliced too, as in zip(u, p, H[1:])."""

    def __len__(self) -> int:
        return len(self.ufl_operands)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | slice):
            rows = self.ufl_operands[index]
            return _ByUnknown(*rows) if isinstance(index, slice) and rows else rows
        return super().__getitem__(index)


class _Equation(Problem):
    """The jth equation N, which reads its own u and g through the links `own`."""

    _options = Coupled._options
    _is_coupled = True

    def __init__(
        self, j: int, N: Expr, own: list[Link], keywords: Mapping[str, Any]
    ) -> None:
        self._N, self._own, self._operator_name = N, own, f"F[{j}]"
        super().__init__(**keywords)

    def _residual(self, jet: Jet) -> Expr:
        u, *g = self._own
        values = {u.value: jet.u}
        for i, link in enumerate(g):
            values |= {link.value: jet.p[i], link.gradient: jet.Dg[i, :]}
        return ufl.replace(self._N, values)


def _listed(residuals: Any, count: int) -> list[Any]:
    """Return what F gave as a list, if it has an entry for each equation."""
    if isinstance(residuals, Expr):
        several = len(residuals.ufl_shape) == 1
    else:
        several = isinstance(residuals, list | tuple | np.ndarray | Iterator)
    found = [*residuals] if several else [residuals]
    if len(found) != count:
        raise ValueError(
            f"`F` returns {len(found)} equation{'s' * (len(found) != 1)}, but `count` "
            f"is {count}. Return a list with one scalar for each unknown."
        )
    return found


def _entry(name: str, given: Any, j: int, count: int) -> Any:
    """Return the jth equation's part of data that are for all, or for each."""
    if isinstance(given, Mapping):
        parts = {key: _entry(name, value, j, count) for key, value in given.items()}
        return {key: part for key, part in parts.items() if part is not None} or None
    if is_formula(given) or isinstance(given, Expr):
        return lambda x: _component(
            name, as_expression(name, given, None, x=x), j, count
        )
    if not (isinstance(given, list | tuple) or np.ndim(given)):
        return given
    _check_length(name, len(given), count)
    return given[j]


def _component(name: str, value: Expr, j: int, count: int) -> Expr:
    if value.ufl_shape in ((), (1,)):
        return value
    _check_length(name, value.ufl_shape[0], count)
    return value[j]


def _check_length(name: str, length: int, count: int) -> None:
    if length != count:
        raise ValueError(
            f"`{name}` has {length} entries, but `count` is {count}. Give one for all "
            "the equations, or a list with one for each."
        )

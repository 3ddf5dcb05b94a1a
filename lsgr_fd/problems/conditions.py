"""What a problem asks of its boundary and of its data."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from firedrake import Constant
from ufl.core.expr import Expr

from .coefficients import Coefficient, as_expression
from .grid import Table

Markers = tuple[int | str, ...] | None
"""Boundary ids or names. None stands for the facets that no other condition names."""


class Robin:
    """The boundary condition β·∇u + k u = value.

    Parameters
    ----------
    k, value
        Scalar coefficients. With k < 0 there may be many solutions, or none.
    direction
        β, a vector coefficient that points out of the domain; the outward normal if
        omitted. Like the others, it may read ``FacetNormal``.
    """

    def __init__(
        self, k: Coefficient, value: Coefficient = 0, direction: Coefficient = None
    ) -> None:
        self.k, self.value, self.direction = k, value, direction

    def __repr__(self) -> str:
        return f"Robin({self.k!r}, {self.value!r}, {self.direction!r})"


@dataclass(frozen=True, eq=False)
class BoundaryCondition:
    """One condition on a part of the boundary.

    `kind` is the keyword that gave it, and names its class in `forms.boundaries`.
    """

    kind: str
    markers: Markers
    values: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class ImageCondition(BoundaryCondition):
    """∇u maps the domain onto {level_set ≤ 0}, or onto itself if that is None.

    The set-up fills `scales` with the mean of the source, the least and the largest
    value of the target, and the factor that balances the masses. With `slide`, each
    face of the domain is mapped onto itself. `frame` holds 1 if the equation is to read
    the target from `blurred`, then that square grid's corner and inverse lengths.
    """

    level_set: Expr | None
    source: Expr
    target: Expr
    scales: Constant
    slide: bool
    target_name: str
    blurred: Table
    frame: Constant
    # Not empty once a warning about the target set has been given.
    warned: list[bool] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Requirement:
    """A coefficient that must be finite, and the role that sets its sign."""

    name: str
    value: Expr
    role: Literal["any", "diffusion", "reaction", "density"] = "any"


def read_conditions(kind: str, data: Any, x: Expr) -> Iterator[BoundaryCondition]:
    """Yield the conditions that a user gave under one keyword."""
    if kind == "confined":
        if not isinstance(data, bool | np.bool_):
            yield BoundaryCondition(kind, as_markers(kind, data), ())
        elif data:
            yield BoundaryCondition(kind, None, ())
        return
    for key, value in data.items() if isinstance(data, Mapping) else [(None, data)]:
        label = kind if key is None else f"{kind}[{key!r}]"
        parts: list[tuple[str, Coefficient, tuple[int, ...]]] = [(label, value, ())]
        if kind == "robin":
            if not isinstance(value, Robin):
                raise TypeError(
                    f"`{label}` is {value!r}. Give Robin(k, value), or a dictionary "
                    "of them by marker."
                )
            parts = [(f"{label}.value", value.value, ()), (f"{label}.k", value.k, ())]
            if value.direction is not None:
                parts += [(f"{label}.direction", value.direction, x.ufl_shape)]
        values = tuple(as_expression(*part, x=x) for part in parts)
        yield BoundaryCondition(kind, as_markers(kind, key), values)


def as_markers(name: str, key: Any) -> Markers:
    """Return one marker, or several, as a tuple."""
    if key is None or (isinstance(key, str) and key == "on_boundary"):
        return None
    many = isinstance(key, tuple | list | set | frozenset | range | np.ndarray)
    markers = tuple(key) if many else (key,)
    if not markers or not all(isinstance(m, numbers.Integral | str) for m in markers):
        raise ValueError(
            f"`{name}` has the unknown boundary marker {key!r}. A marker is one of "
            "the mesh's integer boundary ids, a Netgen boundary's name, or a tuple of "
            "these."
        )
    return tuple(m if isinstance(m, str) else int(m) for m in markers)

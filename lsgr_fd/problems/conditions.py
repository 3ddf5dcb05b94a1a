"""What a problem asks of its boundary and of its data."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from ufl.core.expr import Expr

from .coefficients import Coefficient, as_expression
from .places import At, Inside, Part, Target, Where, part_of, target_of

Markers = tuple[int | str | Part, ...] | None
"""Boundary ids, names or parts. None stands for the facets that no other one names."""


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

    `kind` is the keyword that gave it, and names its class in `schemes.sides`.
    """

    kind: str
    markers: Markers
    values: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Requirement:
    """A coefficient that must be finite, and may have to have a sign.

    A "diffusion" must be positive semidefinite, and a "density" ≥ 0. So must any with a
    `message`, in which ``{}`` stands for the place where it is not.
    """

    name: str
    value: Expr
    role: Literal["any", "diffusion", "density"] = "any"
    message: str = ""


def read_conditions(
    kind: str, data: Any, x: Expr
) -> Iterator[BoundaryCondition | Target]:
    """Yield the conditions that a user gave under one keyword."""
    if kind == "confined":
        if not isinstance(data, bool | np.bool_):
            yield BoundaryCondition(kind, as_markers(kind, data, x), ())
        elif data:
            yield BoundaryCondition(kind, None, ())
        return
    for key, value in data.items() if isinstance(data, Mapping) else [(None, data)]:
        if kind == "dirichlet" and isinstance(key, Inside | At):
            yield target_of(key, value, x)
            continue
        label = (
            kind
            if key is None
            else f"{kind}[{'Where' if isinstance(key, Where) else repr(key)}]"
        )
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
        yield BoundaryCondition(kind, as_markers(kind, key, x), values)


def as_markers(name: str, key: Any, x: Expr) -> Markers:
    """Return one marker, or several, as a tuple."""
    if key is None or (isinstance(key, str) and key == "on_boundary"):
        return None
    many = isinstance(key, tuple | list | set | frozenset | range | np.ndarray)
    markers = tuple(key) if many else (key,)
    if any(isinstance(m, Inside | At) for m in markers):
        raise ValueError(
            f"`{name}` has an `Inside` or an `At`, each of which can only be a key of "
            "`dirichlet` by itself. For a part of the boundary, use `Where`."
        )
    if not markers or not all(
        isinstance(m, numbers.Integral | str | Where) for m in markers
    ):
        raise ValueError(
            f"`{name}` has the unknown boundary marker {key!r}. A marker is one of "
            "the mesh's integer boundary ids, a Netgen boundary's name, a `Where`, or "
            "a tuple of these."
        )
    return tuple(
        part_of(m, x) if isinstance(m, Where) else m if isinstance(m, str) else int(m)
        for m in markers
    )

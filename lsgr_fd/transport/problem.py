"""Optimal transport for the squared distance."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.core.expr import Expr

from ..problems.base import Problem
from ..problems.coefficients import Coefficient, as_expression
from ..problems.conditions import BoundaryCondition, Requirement
from ..problems.data.grid import Table, on_unit_grid
from ..problems.data.reads import data_in
from ..problems.jet import Jet, symbol
from ..problems.places import Target

# The points along each axis of a blurred target, by dimension.
PIXELS = {1: 8192, 2: 512, 3: 64}


class Placeholders(NamedTuple):
    """What the equation reads of the densities as a whole; see `Marginals.at_stage`.

    Attributes
    ----------
    scales
        The continuation's parameter, the mean source, the target's bounds, and κ.
    frame, blurred
        Whether the target is blurred, with the map to the unit cube; and its values
        there.
    """

    scales: Constant
    frame: Constant
    blurred: Table


@cache
def placeholders(d: int) -> Placeholders:
    """Return those of a dimension."""
    return Placeholders(symbol(5), symbol(1 + 2 * d), Table(np.zeros(PIXELS[d] ** d)))


@dataclass(frozen=True, eq=False)
class SecondBoundaryCondition(BoundaryCondition):
    """g maps the boundary onto that of the target set.

    With `slide`, the set is the mesh's domain, and each face maps onto itself.
    """

    level_set: Expr | None
    source: Expr
    target: Expr
    slide: bool
    target_name: str

    @property
    def data_of_the_target(self) -> list[Constant | Function]:
        """The user's data in `target` and `level_set`."""
        return data_in(e for e in (self.target, self.level_set) if e is not None)


class OptimalTransport(Problem):
    """The map ∇u that carries one density to another at the least squared distance.

    The convex potential solves target(∇u) det D²u = κ source, and ∇u maps the mesh's
    domain onto the target set. The library finds the κ that balances the two masses,
    and returns the u of mean zero. The map is ``solution.g``.

    Parameters
    ----------
    source
        A density ≥ 0 on the mesh's domain; uniform if omitted.
    target
        A density ≥ 0 on the target set; uniform if omitted. A callable takes the
        point y of that set. A `Function` may live on any mesh that covers the set.
    level_set
        The target set is ``level_set(y) ≤ 0``, and must be bounded and convex. If
        omitted, it is the mesh's own domain.
    **coefficients
        Any further `keywords` of a subclass.
    """

    keywords = ("source", "target", "level_set")
    _options = ()
    _has_units_of_H = True
    _is_a_map = True
    _operator_name = None
    _slide = False
    _target_name = "target"

    def __init__(
        self,
        source: Coefficient = None,
        target: Coefficient = None,
        level_set: Coefficient = None,
        **coefficients: Coefficient,
    ) -> None:
        super().__init__(
            source=source, target=target, level_set=level_set, **coefficients
        )

    def _density(self, name: str, label: str, **point: Expr) -> Expr:
        value = self._given(name)
        return as_expression(label, 1 if value is None else value, (), **point)

    def _image(self, jet: Jet) -> SecondBoundaryCondition:
        bounded = self._given("level_set") is not None
        level_set = self._expression("level_set", (), y=jet.x) if bounded else None
        source = self._density("source", "source", x=jet.x)
        target = self._density("target", self._target_name, y=jet.x)
        values = tuple(e for e in (level_set, source, target) if e is not None)
        return SecondBoundaryCondition(
            "image",
            None,
            values,
            level_set,
            source,
            target,
            self._slide,
            self._target_name,
        )

    def _conditions(self, jet: Jet) -> list[BoundaryCondition | Target]:
        return [self._image(jet)]

    def _determinant(self, jet: Jet) -> Expr:
        image = self._image(jet)
        scales, (blurs, *frame), blurred = placeholders(jet.d)
        progress, mean, least, largest, κ = scales
        source = progress * image.source + (1 - progress) * mean
        y = [(jet.x[i] - frame[i]) * frame[jet.d + i] for i in range(jet.d)]
        seen = ufl.conditional(ufl.gt(blurs, 0), on_unit_grid(blurred, y), image.target)
        # Iterates stray outside the target set, where its density may be anything.
        target = jet.at_gradient(seen)
        target = ufl.conditional(ufl.gt(target, least / 2), target, least / 2)
        return κ * source / ufl.min_value(target / largest, 2) ** progress

    def _requirements(self, jet: Jet) -> list[Requirement]:
        return [Requirement("source", self._image(jet).source, "density")]

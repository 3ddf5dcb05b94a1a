"""The base class of boundary conditions on a mesh."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from ufl.core.expr import Expr

from ...elements.integrals import Integral
from ...elements.rim import Patch, Rim
from ...geometry.points import Points
from ...kernels.equation import Evaluator, Kernels
from ...problems.data.parameters import Parameters
from ...support.parallel import refuse
from ..weak.interior import Interior

# A step this small against the coordinates undoes their round-off.
_ULPS = 1e-14


class Fault(NamedTuple):
    """Points at which a condition makes no sense, and the message, with {} for one.

    A fault that is not `certain` may vanish as the iteration goes on.
    """

    bad: np.ndarray
    message: str
    certain: bool = True


class Tested(NamedTuple):
    """A side's part of the weak form.

    Attributes
    ----------
    slopes
        Those of the integral's fields that the matrix reads.
    weights
        What stays as it is until the form is reweighed.
    source
        The integral that 1 added to N would add, at z = 0, if the side reads N.
    """

    integral: Integral
    slopes: Sequence[np.ndarray]
    weights: Any
    faults: Sequence[Fault] = ()
    source: Integral | None = None


class Side(ABC):
    """One condition on a patch, with its data as they were when it was made.

    Arrays have a row for each of the patch's points. A jet is the matrix of (value,
    gradient) by (u, g) there. Every member is collective.

    Attributes
    ----------
    anchors
        Whether the condition fixes the constant in u.
    feeds
        Whether it makes u grow with u, as a negative discount does.
    prescribed
        The nodes at which u is given, halos included, and the values at this rank's
        own.
    """

    # Whether least squares can impose it, and whether its B is then not affine in z.
    is_squared: ClassVar[bool] = True
    bends: ClassVar[bool] = False

    anchors = feeds = False
    prescribed: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(self, patch: Patch, rim: Rim, kernels: Kernels) -> None:
        self.patch, self.rim, self.kernels = patch, rim, kernels
        self.equation, self.comm, self.d = kernels.equation, patch.comm, patch.d
        self._read()

    @abstractmethod
    def _read(self) -> None:
        """Set the attributes that hold the data."""

    def bind(self, parameters: Parameters) -> Self:
        """Return the side for these values of the data."""
        other = copy.copy(self)
        other.kernels = self.kernels.bind(parameters)
        other.equation = other.kernels.equation
        if "evaluate" in vars(self):
            other.evaluate = self.evaluate.bind(parameters)
        other._read()
        return other

    @abstractmethod
    def squared_term(self, jets: np.ndarray) -> np.ndarray:
        """Return the matrices, of d rows, that take (u, g, 1) to least squares' B."""

    @abstractmethod
    def tested_term(
        self, jets: np.ndarray, interior: Interior, held: Any, refit: bool
    ) -> Tested | None:
        """Return the weak form's term, with the weights `held` unless `refit`."""

    def check_weight(self, weight: float) -> None:
        """Raise `ValueError` if least squares needs a boundary weight, and has none."""
        if not weight:
            raise ValueError(
                f"`boundary_weight` is 0, which drops the `{self.patch.given.kind}` "
                "condition from the functional. Use Functional() or a positive weight."
            )

    def restrict_policy(self, X: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the states, by (cell, vertex X), whose best control is reported."""
        return state

    @cached_property
    def evaluate(self) -> Evaluator:
        """The equation's tangent planes at the points."""
        patch = self.patch
        return Evaluator(self.equation, self.kernels.tangent, patch.inside, patch.h)

    @property
    def samplers(self) -> list[Points]:
        """The sets of points at which the terms may have read Functions."""
        return [self.patch.points, self.patch.inside]

    def data(
        self, expressions: Sequence[Expr], points: Points, columns: slice = slice(None)
    ) -> np.ndarray:
        """Return some components of the data at the points, if they are finite."""
        kind, slope = self.patch.given.kind, bool(columns.start)
        kernel = self.kernels.data(expressions, kind)
        fields, x = kernel.fields(points), points.x
        values = kernel.run(x, fields)[:, columns]
        bad = ~np.isfinite(values).all(axis=1)
        # Round-off can put a point just outside the domain of a root. Near a side
        # where the normal derivative is infinite, the tangential one still exists.
        size = self.patch.elements.cells.length
        for axis in [*np.eye(self.d), *-np.eye(self.d)] if bad.any() else ():
            shift = _ULPS * (abs(x[bad]).max(initial=0) + size) * axis
            retry = kernel.run(x[bad] + shift, fields[bad])[:, columns]
            values[bad] = np.where(np.isinf(values[bad]) & (not slope), np.inf, retry)
            bad = ~np.isfinite(values).all(axis=1)
        refuse(
            self.comm,
            bad,
            x,
            f"{'The gradient of ' if slope else ''}`{kind}` is NaN or infinite at "
            "{}. Give data that are finite on the whole boundary.",
        )
        return values

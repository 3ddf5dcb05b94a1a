"""The base class of boundary conditions on a mesh.

A side states its condition B = 0 once, in UFL. As with the equation, the schemes read
only its linearisation, the `plane`, so that one compiled integrand serves every
condition.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...elements.integrals import Integral
from ...elements.partition import BoundaryPartition, Patch
from ...geometry.points import Points
from ...kernels.equation import Evaluator, Kernels
from ...kernels.pointwise import Pointwise
from ...problems.data.parameters import Parameters
from ...problems.jet import symbol
from ...support.parallel import refuse
from ..galerkin.weak.interior import Interior


class Violation(NamedTuple):
    """Points at which a condition is ill posed, and the message, with {} for one.

    A violation that is not `certain` may vanish as the iteration goes on.
    """

    bad: np.ndarray
    message: str
    certain: bool = True


class WeakTerm(NamedTuple):
    """A side's part of the weak form.

    Attributes
    ----------
    coefficients
        Those of the integral's matrix, for the signature.
    weights
        What stays fixed until the form is reweighted.
    source, evaluated_at
        If the side reads N: the integral that N = 1 would make at z = 0, and the
        evaluator that has its controls, with its states.
    """

    integral: Integral
    coefficients: Sequence[np.ndarray]
    weights: Any
    violations: Sequence[Violation] = ()
    source: Integral | None = None
    evaluated_at: tuple[Evaluator, np.ndarray] | None = None


class Side(ABC):
    """One condition on a patch, for one value of the `Parameters`.

    Arrays have a row for each of the patch's points. A jet is the matrix of (value,
    gradient) by (u, g) there. Every member is collective.

    Attributes
    ----------
    anchors
        Whether the condition fixes the constant in u.
    has_growth
        Whether it acts as a negative discount, as a Robin condition with k < 0 does.
    prescribed
        The nodes at which u is given, halos included, and the values at this rank's
        own.
    """

    # Whether least squares can impose it, and whether its B is then not affine in z.
    is_squared: ClassVar[bool] = True
    is_nonlinear: ClassVar[bool] = False

    anchors = has_growth = False
    prescribed: tuple[np.ndarray, np.ndarray] | None = None
    _tangent: np.ndarray | None = None

    def __init__(
        self, patch: Patch, partition: BoundaryPartition, kernels: Kernels
    ) -> None:
        self.patch, self.partition, self.kernels = patch, partition, kernels
        self.equation, self.comm, self.d = kernels.equation, patch.comm, patch.d
        self._read()

    def _read(self) -> None:
        """Check the data, and set the attributes that hold them."""
        return

    def bind(self, parameters: Parameters) -> Self:
        """Return the side for these values of the data."""
        other = copy.copy(self)
        other.kernels = self.kernels.bind(parameters)
        other.equation = other.kernels.equation
        if "evaluate" in vars(self):
            other.evaluate = self.evaluate.bind(parameters)
        vars(other).pop("_plane", None)
        other._read()
        return other

    def with_linearised(
        self, plane: np.ndarray | None = None, tangent: np.ndarray | None = None
    ) -> Self:
        """Return the side with a given `plane` of B, or a given `tangent` of N."""
        other = copy.copy(self)
        if plane is not None:
            other._plane = plane
        other._tangent = tangent
        return other

    def tangent(self, state: np.ndarray) -> np.ndarray:
        """Return N's tangent at these states."""
        return self.evaluate(state) if self._tangent is None else self._tangent

    def condition(self, u: Expr, g: Expr, n: Expr, h: Expr, *data: Expr) -> Expr:
        """Return the vector B, of at most d components, where g stands for ∇u.

        n is the outward normal, and h the size of the cell. The first of the `data` is
        the right-hand side: B is linear in u, g and that together.
        """
        raise ValueError(
            f'`{self.patch.given.kind}` needs the weak form. Use method="auto".'
        )

    def symbolic_plane(self, n: Expr, h: Expr) -> Expr:
        """Return the matrix, of d rows, that takes (u, g, 1) to the `condition`."""
        (value, *rest), columns = self.patch.given.values, []
        for u, *g, load in np.eye(self.d + 2, dtype=int).tolist():
            B = self.condition(u, ufl.as_vector(g), n, h, load * value, *rest)
            columns.append([*B] + [0] * (self.d - len(B)))
        return ufl.as_matrix([*zip(*columns, strict=True)])

    def plane(self, jets: np.ndarray) -> np.ndarray:
        """Return that matrix at each point; if B is not affine, its tangent at jets."""
        return self._plane

    @property
    def plane_kernel(self) -> Pointwise:
        """The kernel from n and h to the `symbolic_plane`."""

        def make() -> Pointwise:
            n, h, name = symbol(self.d), symbol(), f"`{self.patch.given.kind}`"
            return Pointwise([self.symbolic_plane(n, h)], [n, h], name)

        return self.kernels.compiled(self.patch.given, make)

    @cached_property
    def _plane(self) -> np.ndarray:
        # Where u itself is given, B reads only the gradient of the data.
        patch, gradient = self.patch, bool(self.prescribed)
        values = self._finite(
            self.plane_kernel,
            patch.points,
            patch.normals,
            patch.h,
            gradient=gradient,
        )
        return values.reshape(-1, self.d, self.d + 2)

    @abstractmethod
    def tested_term(
        self, jets: np.ndarray, interior: Interior, previous: Any, refit: bool
    ) -> WeakTerm | None:
        """Return the weak form's term, with the `previous` weights unless `refit`."""

    def check_weight(self, weight: float) -> None:
        """Raise `ValueError` if least squares needs a boundary weight, and has none."""
        if not weight:
            raise ValueError(
                f"`boundary_weight` is 0, which drops the `{self.patch.given.kind}` "
                "condition from the functional. Use Functional() or a positive weight."
            )

    @cached_property
    def evaluate(self) -> Evaluator:
        """The map from states to N's tangent at the points."""
        patch = self.patch
        return Evaluator(self.equation, self.kernels.tangent, patch.inside, patch.h)

    def data(self, expressions: Sequence[Expr], points: Points) -> np.ndarray:
        """Return the components of the data at the points, if they are finite."""
        kernel = self.kernels.data(expressions, self.patch.given.kind)
        return self._finite(kernel, points)

    def _finite(
        self,
        kernel: Pointwise,
        points: Points,
        *args: np.ndarray,
        gradient: bool = False,
    ) -> np.ndarray:
        """Return a kernel's values; refuse NaN and infinity, naming the condition."""
        kind, x = self.patch.given.kind, points.x
        # Where the normal derivative is infinite, the tangential one may still exist.
        values = kernel.run_inside(x, kernel.fields(points), *args, infinite=gradient)
        bad = ~np.isfinite(values).all(axis=1)
        refuse(
            self.comm,
            bad,
            x,
            f"{'The gradient of ' if gradient else ''}`{kind}` is NaN or infinite at "
            "{}. Give data that are finite on the whole boundary.",
        )
        return values

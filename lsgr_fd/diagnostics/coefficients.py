"""Checks of a problem's data at the quadrature points, before the solve."""

from collections.abc import Iterator

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..elements.elements import Elements
from ..geometry.points import Points
from ..kernels.pointwise import Pointwise
from ..problems.conditions import Requirement
from ..problems.control_set import ControlSet
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation
from ..problems.jet import unpack
from ..support.matrices import lowest_eigenvalue
from ..support.parallel import anywhere, largest, place, total, worst

_ROUND_OFF = 1e-12
# The sign reported for a negative semidefinite A; any other lies within ±1.
_NEGATIVE = 9
# A matrix is negative if its trace is below this part of −|A|, which allows round-off.
_ALL_NEGATIVE = 0.999
# Data that passed are not checked again. Constants are compared to this many digits,
# since equal steps in time differ by round-off.
_SAME_DIGITS = 11
# The controls are checked until so many values have been seen; a finite set's in at
# least so many passes, and a continuous set's in at most as many as one Interval needs.
_ENOUGH_VALUES, _LEAST_PASSES, _MOST_PASSES = 5e4, 8, 33
# Round-off may give ∂N/∂H a negative eigenvalue of this fraction of its norm.
_INDEFINITE = 1e-6


def ellipticity(A: np.ndarray) -> np.ndarray:
    """Return λ_min / |A| for the symmetric part of each matrix; 0 for A = 0."""
    A = (A + A.transpose(0, 2, 1)) / 2
    size = np.sqrt(np.einsum("pij,pij->p", A, A))
    A = np.nan_to_num(A / np.where(size > 0, size, 1)[:, None, None])
    return lowest_eigenvalue(A)


def _summary(requirement: Requirement) -> list[Expr]:
    """Return a number that is finite if the coefficient is, and one with its sign."""
    value = requirement.value
    entries = [value[at] for at in np.ndindex(value.ufl_shape)]
    size = sum(map(abs, entries))
    if requirement.role != "diffusion" or isinstance(value, ufl.classes.Zero):
        return [size, entries[0]]
    # A is semidefinite if the symmetric functions of its eigenvalues are all ≥ 0.
    A = value / ufl.conditional(ufl.gt(size, 0), size, 1)
    least = ufl.min_value(ufl.tr(A), ufl.det(A))
    if A.ufl_shape[0] == 3:
        least = ufl.min_value(least, ufl.tr(ufl.cofac(A)))
    negative = ufl.lt(ufl.tr(A) + _ALL_NEGATIVE * ufl.sqrt(ufl.inner(A, A)), 0)
    return [size, ufl.conditional(negative, -_NEGATIVE, least)]


class CoefficientChecks:
    """One kernel that tests all the coefficients of a problem."""

    def __init__(self, equation: Equation) -> None:
        self._kernel = Pointwise(
            [part for item in equation.requirements for part in _summary(item)],
            [equation.jet.alpha],
        )
        self._set = equation.control_set() if equation.controls else None
        self._equation = equation
        self._passed: tuple[np.ndarray, ...] = ()

    def __call__(self, elements: Elements, parameters: Parameters) -> None:
        """Raise `ValueError` for data that cannot be right; collective."""
        if self._equation.jet.adds_identity and not elements.cells.is_periodic():
            raise ValueError(
                "`mesh` has discontinuous coordinates but no period. Give it "
                "continuous ones."
            )
        if masses := self._equation.masses:
            if (outside := Points(elements.mesh, masses.points).outside) is not None:
                raise ValueError(
                    f"`masses` has the point {place(outside)}, which is outside the "
                    "mesh. Give points of the domain."
                )
        requirements = self._equation.requirements
        kernel = self._kernel.bind(parameters)
        control_set = self._set and self._set.bind(parameters)
        x, fields = elements.points.x, kernel.fields(elements.points)
        controls = control_set.numbers() if control_set else np.empty(0)
        digits, exponents = np.frexp(kernel.constants())
        inputs = (digits.round(_SAME_DIGITS), exponents, controls, x, fields)
        same = self._passed and all(map(np.array_equal, inputs, self._passed))
        if not (requirements and anywhere(elements.comm, not same)):
            return
        for passes in self._controls(elements, control_set):
            there, data = (np.tile(a, (len(passes), 1)) for a in (x, fields))
            alpha = np.vstack(passes)
            values = kernel.run(there, data, alpha)
            for i, item in enumerate(requirements):
                size, sign = values.T[2 * i : 2 * i + 2]
                self._enforce(elements, item, size, sign, there, alpha)
        self._passed = inputs

    def _controls(
        self, elements: Elements, controls: ControlSet | None
    ) -> Iterator[list[np.ndarray]]:
        """Yield batches of passes, each with a control for every point."""
        count = len(elements.points.x)
        if not controls:
            yield [np.zeros((count, 1))]
            return
        grid = controls.grid()
        if self._equation.control_is_infinite is not None:
            # Towards infinity a coefficient may overflow, and the search skips those
            # controls. So only the central one is checked.
            grid = grid[[len(grid) // 2]]
        # Neighbouring points take turns, so that each small patch sees all controls.
        batch = int(_ENOUGH_VALUES / total(elements.comm, count)) + 1
        passes = (
            min(batch, _MOST_PASSES) if controls.sides else max(batch, _LEAST_PASSES)
        )
        passes = min(passes, len(grid))
        starts = np.arange(passes) * len(grid) // passes
        cycle = np.tile(grid, (count // len(grid) + 2, 1))
        for first in range(0, passes, batch):
            yield [cycle[start:][:count] for start in starts[first:][:batch]]

    def _enforce(
        self,
        elements: Elements,
        item: Requirement,
        size: np.ndarray,
        sign: np.ndarray,
        x: np.ndarray,
        alpha: np.ndarray,
    ) -> None:
        """Raise `ValueError` if the `_summary` at the points violates a requirement."""
        comm, name = elements.comm, item.name
        # A control that is mapped from another set has no value to name.
        controlled = self._equation.control is self._equation.jet.alpha

        def find(scores: np.ndarray) -> str:
            row = worst(comm, scores, np.hstack([x, alpha]))[1]
            point, control = map(place, np.split(row, [x.shape[1]]))
            return point + (f" for the control {control}" if controlled else "")

        top = largest(comm, size)
        if not np.isfinite(top) and anywhere(comm, bad := ~np.isfinite(size)):
            raise ValueError(
                f"`{name}` is NaN or infinite at {find(bad)}. Give finite values on "
                "the whole domain" + (" and control set." if controlled else ".")
            )
        deficit = -min(comm.allgather(sign.min(initial=np.inf)))
        allowed = _ROUND_OFF * (1 if item.role == "diffusion" else top)
        if (item.role == "any" and not item.message) or deficit <= allowed:
            return
        where = find(-sign)
        if item.message:
            raise ValueError(item.message.replace("{}", where))
        if item.role == "density":
            raise ValueError(
                f"`{name}` is negative at {where}, so no convex solution exists. Give "
                f"{name} ≥ 0; clip noisy data with max_value({name}, 0)."
            )
        if deficit == _NEGATIVE:
            raise ValueError(
                f"`A` is negative at {where}. The equation is A:D²u + b·∇u − cu = f: "
                "for −Δu = f, give A = 1 and −f."
            )
        raise ValueError(
            f"`A` is indefinite at {where}, so the equation is not elliptic. Give "
            "an A whose symmetric part is positive semidefinite."
        )


def check_operator(equation: Equation, elements: Elements, tangent: np.ndarray) -> None:
    """Raise `ValueError` if a nonlinear operator's linearisation is not elliptic."""
    name, least = equation.operator_name, ellipticity(unpack(tangent, elements.d)[0])
    deficit, point = worst(elements.comm, -least, elements.points.x)
    if deficit > _INDEFINITE:
        raise ValueError(
            f"`{name}` is negative or indefinite at {place(point)}. Give an A that is "
            "positive definite."
            if equation.control is not None
            else f"`{name}` decreases in H at {place(point)}, so the equation is not "
            "elliptic. Change its sign: write tr(H) + f for −Δu = f."
        )


def check_anchors(equation: Equation, anchors: bool, discounted: bool) -> None:
    """Raise `ValueError` unless the additive constant in u is fixed in just one way.

    `anchors` says that a boundary condition fixes it, and `discounted` that c does.
    Call this for an ergodic equation, or for one without such a condition.
    """
    if equation.ergodic:
        if discounted or anchors or equation.obstacles:
            raise ValueError(
                "`ergodic` asks for the average over a run without end, but this one "
                "ends or is discounted. Give `neumann` or `confined` on the whole "
                "boundary, with no obstacle and c = 0; or leave `ergodic` out."
            )
    elif not (discounted or equation.obstacles):
        raise ValueError(
            "With c = 0, and no `dirichlet` data or Robin k, u is fixed only up to a "
            "constant. Give one of these"
            + (
                "."
                if equation.is_coupled
                else "; or pass `ergodic=True` for the long-run average and the u of "
                "mean zero."
            )
        )

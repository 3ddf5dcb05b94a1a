"""An equation's pointwise kernels, which serve every mesh of its dimension."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.fields import continuous, with_parameters
from ..geometry.points import Points
from ..problems.control_set import ControlSet
from ..problems.coupling.laws import coarsest_rule
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation
from ..problems.jet import diffusion, slices
from .outline import Outline
from .pointwise import Pointwise, Shared, shared
from .search import Search, no_controls

# The largest diffusion only sets a floor, so a few samples of the controls will do.
_FEW_CONTROLS = 11
# Two players maximise jointly over so many pairs: all the samples of two Intervals.
_PAIRS = 33**2
# A derivative at a kink is taken this fraction of the state away from it, or at the
# second distance if the state is zero.
_BESIDE, _BESIDE_ZERO = 1e-6, 1e-40

K = TypeVar("K", bound=Pointwise | None)


class _Compiled(Generic[K]):
    """A kernel that is printed once, and is read with its owner's parameters."""

    def __init__(self, make: Callable[["Kernels"], K]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, kernels: "Kernels", _: type) -> K:
        return kernels.compiled(self, lambda: self._make(kernels))


class Kernels:
    """An equation, compiled. Each kernel is printed when it is first needed."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self._compiled: dict[Any, Any] = {}

    def bind(self, parameters: Parameters) -> Self:
        """Return the same kernels for these values of the data."""
        other = copy.copy(self)
        other.equation = self.equation.bind(parameters)
        return other

    def compiled(self, key: Any, make: Callable[[], K]) -> K:
        """Return a kernel that is made once for each key, with the parameters."""
        if key not in self._compiled:
            self._compiled[key] = make()
        kernel = self._compiled[key]
        return kernel and kernel.bind(self.equation.parameters)

    def maximum(
        self,
        objective: Expr,
        expressions: Sequence[Expr],
        jointly: bool = False,
        mixes: bool = False,
    ) -> Pointwise:
        """Return the kernel of expressions at the control that maximises another.

        In a game the second player minimises it, unless both maximise it `jointly`. See
        `Search` for `mixes`.
        """
        jet, controls = self.equation.jet, self.equation.controls
        symbols = [jet.state, jet.h, jet.floor, *jet.lookups.values()]
        if not controls:
            return Pointwise(expressions, symbols)
        view = self.equation.control_set(
            _PAIRS if jointly and self.equation.is_game else None
        )
        return Search(objective, view, expressions, [*symbols, jet.alpha], mixes)

    def reading(self, linked: Function | None) -> "Kernels":
        """Return the kernels of `Equation.reading`, if there are linked values."""
        return self if linked is None else Kernels(self.equation.reading(linked))

    def data(self, expressions: Sequence[Expr], name: str) -> Pointwise:
        """Return the kernel of expressions in x alone, such as boundary data."""
        return self.compiled(
            tuple(expressions), lambda: Pointwise(expressions, name=f"`{name}`")
        )

    @_Compiled
    def tangent(self) -> Pointwise:
        """The kernel of N and its derivatives by (u, p, Dg), at the best control."""
        N, variable = self.equation.residual, self.equation.jet.variable
        return self.maximum(
            self.equation.sense * N, [N, ufl.diff(N, variable)], mixes=True
        )

    @_Compiled
    def policy(self) -> Pointwise:
        """The kernel of the control that is best in the equation as it was written."""
        equation = self.equation
        objective = equation.sense * equation.written_residual
        return self.maximum(objective, [equation.control])

    @_Compiled
    def right_side(self) -> Pointwise | None:
        """The kernel of f in a steady det D²u = f, unless f ≥ 0 is known beforehand."""
        equation, f = self.equation, self.equation.determinant
        if f is None or equation.up_to_a_constant or not equation.steady:
            return None
        reads_u = equation.jet.state in extract_type(f, Constant)
        return (
            Pointwise([f], [equation.jet.state])
            if reads_u or equation.ergodic
            else None
        )

    @cached_property
    def may_switch_noise(self) -> bool:
        """Whether A may depend on α or on the solution, and is not normalised."""
        equation = self.equation
        if (
            equation.affine_residual
            or equation.self_scaled
            or equation.determinant is not None
        ):
            return False
        operator = equation.operator
        return not operator or equation.jet.alpha in extract_type(operator.A, Constant)

    @_Compiled
    def most_diffusion(self) -> Pointwise | None:
        """The kernel of the largest diffusion, if γ depends on the control."""
        equation = self.equation
        controls, alpha = equation.controls, equation.jet.alpha
        if not (controls and equation.operator and equation.self_scaled):
            return None
        size = diffusion(equation.operator.A)
        if alpha not in extract_type(size, Constant):
            return None
        return Search(size, equation.control_set(_FEW_CONTROLS), [size], [alpha])


def are_the_same(first: Equation, second: Equation) -> bool:
    """Return whether two equations are the same mathematics, with the same data."""

    def described(equation: Equation) -> tuple:
        jet, controls = equation.jet, equation.controls
        symbols = {
            jet.state: "s",
            jet.alpha: "a",
            jet.perturbation: "n",
            jet.linked: "l",
        }
        symbols |= {move.size: "z" for move in equation.coupling.moves}
        outline = Outline(equation.expressions, symbols)
        rules = [coarsest_rule(link.law, jet.d) for link in equation.coupling.links]
        return (
            (outline.key, outline.numbers, [*map(id, outline.leaves + outline.tables)]),
            [constant.dat.data_ro.tobytes() for constant in outline.constants],
            [(condition.kind, condition.markers) for condition in equation.conditions],
            (
                equation.sense,
                [*equation.obstacles],
                [t.points for t in equation.targets],
            ),
            controls and ControlSet(controls).table().tobytes(),
            [part.tobytes() for rule in rules for part in rule],
        )

    return [*map(described, first.members)] == [*map(described, second.members)]


class Evaluator:
    """One of an equation's kernels at fixed points, as a function of the state.

    It has the equation's parameters. Every method is collective.

    Attributes
    ----------
    controls
        The last best control at each point, from which the next search starts.
    """

    def __init__(
        self, equation: Equation, kernel: Pointwise, points: Points, h: np.ndarray
    ) -> None:
        self.points, self.h, self.x = points, h, points.x
        self.controls = no_controls(equation.controls, len(h))
        self._sample(equation, kernel)

    def _sample(self, equation: Equation, kernel: Pointwise) -> None:
        self.equation, self.kernel = equation, kernel.bind(equation.parameters)
        self.fields = self.kernel.fields(self.points)
        self._lookups = [
            continuous(with_parameters(field, equation.parameters))
            for field in equation.jet.lookups
        ]

    def bind(self, parameters: Parameters) -> Self:
        """Return one for these values of the data, with the same `controls`."""
        other = copy.copy(self)
        other._sample(self.equation.bind(parameters), self.kernel)
        return other

    def at(self, rows: np.ndarray) -> Self:
        """Return one for some of the points, which cannot be bound again."""
        other = copy.copy(self)
        for name in ("x", "fields", "h", "controls"):
            setattr(other, name, getattr(self, name)[rows])
        return other

    def cold(self) -> Self:
        """Return one without a warm start, which leaves these `controls` alone."""
        other = copy.copy(self)
        other.controls = np.full_like(self.controls, np.nan)
        return other

    def with_values(
        self, values: Iterable[tuple[Any, np.ndarray]], looks_up: bool
    ) -> Self:
        """Return one with values for some of the library's own symbols and tables.

        Unless it `looks_up`, those values must leave the jet's lookups unread.
        """
        other = copy.copy(self)
        other.kernel = self.kernel.bind(self.kernel.parameters.with_values(values))
        other._lookups = self._lookups if looks_up else []
        return other

    def looked_up(self, p: np.ndarray) -> list[np.ndarray]:
        """Return the values of the jet's `lookups` at the points p."""
        if not self._lookups:
            return [shared(s.dat.data_ro) for s in self.equation.jet.lookups.values()]
        image = Points(self.points.mesh, p, strict=False)
        return [image.sample_with_slope(f, "`target`") for f in self._lookups]

    def inputs(
        self, state: np.ndarray, floor: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Return the values of the kernel's symbols; `floor` is that of `Jet`."""
        found = [state, self.h, shared(0) if floor is None else floor]
        found += self.looked_up(state[:, slices(self.equation.jet.d)[0]])
        return found + [self.controls] * bool(self.equation.controls)

    def __call__(
        self,
        state: np.ndarray,
        floor: np.ndarray | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the kernel's values, and renew the `controls`."""
        x, (p, hessian) = self.x, slices(self.equation.jet.d)
        inputs = self.inputs(state, floor)[1:]
        out = self.kernel.run(x, self.fields, state, *inputs, out=out)
        with np.errstate(all="ignore"):
            if np.isfinite(out.sum()):
                return out
        # On a kink, such as √ at 0, take the derivative from just beside it.
        bad = np.flatnonzero(~np.isfinite(out).all(axis=1))
        beside = state[bad]
        for part in (slice(0, 1), p, hessian):
            size = abs(beside[:, part]).max(axis=1, keepdims=True)
            pattern = np.cos(np.arange(state.shape[1]))[part]
            beside[:, part] += (
                np.where(size > 0, _BESIDE * size, _BESIDE_ZERO) * pattern
            )
        retry = self.kernel.run(
            x[bad],
            self.fields[bad],
            beside,
            *(a if isinstance(a, Shared) else a[bad] for a in inputs),
        )
        out[bad] = np.where(np.isfinite(out[bad]), out[bad], retry)
        return out

"""The derivatives of a kernel by what it reads, from UFL.

A kernel that holds a search gives E(α*, m), where α* maximises N(α, m). Its derivative
is ∂E/∂m + ∂E/∂α dα*/dm. A discrete α* follows its member of the set, and one at an end
follows that end. Else the implicit function theorem applies to

    N(α* + ε, m) − N(α* − ε, m) = 0.

At a smooth maximum this is ∂N/∂α = 0. At a kink, such as that of an upwind difference
at b = 0, it says that α* stays on the kink. Where α* rests on a jump of N, the
condition that places the jump takes the place of this equation.

In a game the same holds for both players' controls together. If two replies are equally
good at α*, the derivative is that of their mixture; see game.h.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import GE, GT, LE, LT
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..geometry.points import Points
from ..problems.control_set import ControlSet
from .pointwise import Pointwise, deep_recursion
from .printer import Program, size
from .search import Replies, Search

# ε is this part of the search's spacing, which it resolves to 1e-6 or better.
_OF_THE_SPACING = 1e-4
# In a wide set the search resolves a control to 1e-4 of itself, and ε is first tried at
# this part of it; but at no less than the second part of the spacing, for round-off.
_OF_THE_CONTROL, _LEAST = 1e-3, 1e-10


class _Jacobian(Pointwise):
    """The matrix of the derivatives of a kernel's expressions by some terminals."""

    def __init__(self, kernel: Pointwise, by: Sequence[Expr]) -> None:
        z = ufl.variable(_flat(by))
        parts = np.split([*range(len(z))], np.cumsum([*map(size, by)])[:-1])
        entries = np.array([z[i] for i in range(len(z))], dtype=object)
        tensors = [
            ufl.as_tensor(entries[part].reshape(e.ufl_shape).tolist())
            for e, part in zip(by, parts, strict=True)
        ]
        with deep_recursion():
            values = expand_derivatives(_flat(kernel.expressions))
            values = ufl.replace(values, dict(zip(by, tensors, strict=True)))
        self.shape = len(values), len(z)
        super().__init__([ufl.diff(values, z)], kernel.symbols, kernel.name)

    def _variant(self) -> str:
        return "jacobian"

    def _source(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        program.zero_absorbs = True
        return super()._source(program, expressions)


def _flat(expressions: Sequence[Expr]) -> Expr:
    return ufl.as_vector([e[at] for e in expressions for at in np.ndindex(e.ufl_shape)])


def _partial(
    kernel: Pointwise, points: Points, by: Sequence[Expr]
) -> Callable[..., np.ndarray]:
    """Return the map from a kernel's inputs to its partial derivatives."""
    if (key := tuple(by)) not in kernel.jacobians:
        kernel.jacobians[key] = _Jacobian(kernel, by)
    found = kernel.jacobians[key].bind(kernel.parameters)
    x, fields = points.x, found.fields(points)
    return lambda *inputs: found.run_inside(x, fields, *inputs).reshape(
        -1, *found.shape
    )


def terminals_of(kernel: Pointwise) -> list[Expr]:
    """Return the Constants, Functions and gradients that a kernel depends on."""
    of_the_set = kernel._set.inputs if isinstance(kernel, Search) else []
    return [*dict.fromkeys([*kernel.terminals, *of_the_set])]


def jacobian(
    kernel: Pointwise, points: Points, inputs: Sequence[np.ndarray], by: Sequence[Expr]
) -> np.ndarray:
    """Return the derivatives by (point, output, component of `by`); collective.

    `by` has terminals or symbols. A search's last input holds its maximisers.
    """
    if not isinstance(kernel, Search):
        return _partial(kernel, points, by)(*inputs)
    if not (kernel._set.players and kernel._set.players[0].sides):
        return _at_the_best(kernel, points, inputs, by)
    found = Replies(kernel).bind(kernel.parameters)(
        points, *inputs[:-1], inputs[-1].copy()
    )
    pair, share = np.split(found[:, :-1], 2, axis=1), found[:, -1, None, None]
    one, other = (_at_the_best(kernel, points, [*inputs[:-1], a], by) for a in pair)
    return np.where(share > 0, one + share * (other - one), one)


def _at_the_best(
    kernel: Search, points: Points, inputs: Sequence[np.ndarray], by: Sequence[Expr]
) -> np.ndarray:
    """Return the `jacobian` of a search, along its one best control."""
    (*others, best), controls = inputs, kernel._set
    partial = _partial(kernel, points, [kernel.symbols[-1], *by])
    by_control, by_data = np.split(partial(*inputs), [controls.width], axis=2)
    # A second player wants the objective to fall.
    second = np.arange(controls.width) >= (controls.players or [controls])[0].width
    places = controls.places(best, rising=(by_control[:, 0] >= 0) != second)
    dα = np.zeros((*best.shape, by_data.shape[2]))
    if controls.inputs:
        numbers = Pointwise(controls.entries()).bind(kernel.parameters)
        dα[places >= 0] = _partial(numbers, points, by)()[:1, places[places >= 0]]
    secants = _secants(lambda a: partial(*others, a)[:, 0], controls, best, places < 0)
    for rows, j, normals in _jumps(kernel, points, inputs, by):
        rows &= places[:, j] < 0
        secants[rows, j] = normals[rows]
    curvature, mixed = np.split(secants, [controls.width], axis=2)
    free = np.count_nonzero(secants, axis=2) > 0
    inverse = np.linalg.pinv(curvature * free[:, None])
    dα -= inverse @ (mixed + curvature @ dα)
    # Where α* does not move, ∂E/∂α may be infinite, as that of √α is at 0.
    by_control = np.where(np.count_nonzero(dα, axis=2)[:, None], by_control, 0)
    return (by_data + by_control @ dα)[:, 1:]


def _jumps(
    kernel: Search, points: Points, inputs: Sequence[np.ndarray], by: Sequence[Expr]
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Yield where a condition g(α, m) > 0 in N changes at α*ⱼ; then j, and ∇g."""
    (*others, best), alpha, controls = inputs, kernel.symbols[-1], kernel._set
    levels = [
        e.ufl_operands[0] - e.ufl_operands[1]
        for e in unique_pre_traversal(kernel.expressions[0])
        if isinstance(e, GE | GT | LE | LT) and alpha in set(unique_pre_traversal(e))
    ]
    if not (levels and controls.sides):
        return
    g = Pointwise(levels, kernel.symbols).bind(kernel.parameters)
    gradients = _partial(g, points, [alpha, *by])(*inputs).swapaxes(0, 1)
    for j, ε in enumerate(_OF_THE_SPACING * controls.bounds()[2]):
        step = ε * np.eye(controls.width)[j]
        ahead, behind = (g(points, *others, best + s).T for s in (step, -step))
        for a, b, normals in zip(ahead, behind, gradients, strict=True):
            # A change of sign that the slope does not explain is round-off.
            yield (a * b < 0) & (abs(a - b) < 4 * ε * abs(normals[:, j])), j, normals


def _secants(
    gradient: Callable[[np.ndarray], np.ndarray],
    controls: ControlSet,
    best: np.ndarray,
    inside: np.ndarray,
) -> np.ndarray:
    """Return [∇N(α* + ε eⱼ) − ∇N(α* − ε eⱼ)] / 2ε by (point, j, component).

    It is zero unless N rises and then falls; or, in a game, the reverse.
    """
    lo, hi, spacings = controls.bounds()
    found = np.zeros((*best.shape, gradient(best).shape[1]))
    for j in np.flatnonzero(spacings):
        α, spacing = best[:, j], spacings[j]
        pending = inside[:, j].copy()
        room = (
            np.inf
            if getattr(controls.sides[j], "periodic", False)
            else np.minimum(α - lo[j], hi[j] - α)
        )
        coarse = np.minimum(_OF_THE_SPACING * spacing, room)
        fine = np.maximum(_OF_THE_CONTROL * abs(α), _LEAST * spacing)
        for ε in (np.minimum(fine, coarse), coarse + 0 * α):
            step = ε[:, None] * np.eye(controls.width)[j]
            ahead, behind = gradient(best + step), gradient(best - step)
            finite = np.isfinite(ahead).all(axis=1) & np.isfinite(behind).all(axis=1)
            turns = np.sign(behind[:, j]) * np.sign(ahead[:, j]) < 0
            peak = (
                pending & finite & turns & ((behind[:, j] > 0) | bool(controls.players))
            )
            found[peak, j] = (ahead[peak] - behind[peak]) / (2 * ε[peak, None])
            pending &= ~peak
    return found

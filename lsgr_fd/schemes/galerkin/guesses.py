"""Initial guesses: from the equation alone, from a user, or from another mesh."""

import numpy as np

from ...elements.elements import Elements
from ...elements.linearised import Linearised
from ...geometry.cells import Space
from ...geometry.points import Points
from ...kernels.equation import Kernels
from ...problems.coefficients import Coefficient, as_expression, gradient
from ...problems.jet import slices
from ...results.regimes import by_regime
from ...results.solution import Solution
from ...support.parallel import anywhere, require_finite
from ..stage import Stage
from .form import GalerkinForm

# The t of H = tI is sought between 10 to ± this power, since the units are unknown. The
# bisections leave a relative error below the third number, for Newton's method.
_DECADES, _BISECTIONS, _LEFT, _NEWTON_STEPS = 40.0, 12, 0.05, 3


def isotropic_state(form: GalerkinForm, stage: Stage) -> np.ndarray:
    """Return the states (0, 0, tI) that solve the equation; t ≈ 0 where none does."""
    d = form.elements.d
    identity = np.zeros(1 + d + d * d)
    identity[slices(d)[1]] = np.eye(d).ravel()

    def residual(t: np.ndarray) -> np.ndarray:
        # An operator such as log det is undefined below its range.
        N = form.tangent(t[:, None] * identity, stage)[:, 0]
        return np.where(np.isnan(N), -1, N)

    low, high = np.full((2, len(form.elements.h)), [[-_DECADES], [_DECADES]])
    sign = np.where(residual(10**low) > 0, -1, 1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        beyond = sign * residual(sign * 10**middle) >= 0
        low, high = np.where(beyond, [low, middle], [middle, high])
    t = sign * 10**high
    for _ in range(_NEWTON_STEPS):
        tangent = form.tangent(t[:, None] * identity, stage)
        with np.errstate(all="ignore"):
            better = t - tangent[:, 0] / (tangent[:, 1:] @ identity)
        t = np.where(abs(better - t) < _LEFT * abs(t), better, t)
    return np.where(high < _DECADES, t, 10**-_DECADES)[:, None] * identity


def first_tangent(form: GalerkinForm, stage: Stage) -> np.ndarray:
    """Return the tangent at u = 0 of the linear equation that gives the first guess."""
    elements, d = form.elements, form.elements.d
    if form.equation.start == "tangent":
        tangent = form.tangent(elements.zero_state(), stage)
        if not anywhere(elements.comm, ~np.isfinite(tangent)):
            return tangent
    state, hessian = isotropic_state(form, stage), slices(d)[1]
    if not form.boundary.anchors:
        # Poisson's equation would leave a constant free.
        tangent = form.tangent(state, stage)
        tangent[:, 0] -= np.einsum("pi,pi->p", tangent[:, 1:], state)
        return tangent
    tangent = np.zeros((len(state), 1 + state.shape[1]))
    tangent[:, 0] = -d * state[:, hessian.start]
    tangent[:, 1:][:, hessian] = np.eye(d).ravel()
    return tangent


def linearised_at_zero(form: GalerkinForm) -> Linearised:
    """Return N linearised where a solve without a guess starts."""
    isotropic = form.equation.start == "isotropic"
    state = isotropic_state(form, Stage()) if isotropic else form.elements.zero_state()
    tangent = np.nan_to_num(form.tangent(state, Stage()), posinf=0, neginf=0)
    return Linearised(form.equation, form.elements, state, tangent)


def nodal_values(
    guess: Coefficient | Solution,
    kernels: Kernels,
    elements: Elements,
    name: str,
    V: Space = None,
) -> np.ndarray:
    """Return the rows (u, g) of a coefficient or a `Solution`, as `at_nodes` does."""
    parts = by_regime(guess, len(kernels.equation.regimes), name)
    return elements.joined([_nodal(part, kernels, elements, name, V) for part in parts])


def _nodal(
    guess: Coefficient | Solution,
    kernels: Kernels,
    elements: Elements,
    name: str,
    V: Space,
) -> np.ndarray:
    if isinstance(guess, Solution):
        return elements.at_nodes((guess.u, guess.g), name, V)
    value = as_expression(name, guess, (), x=kernels.equation.jet.x)
    points = (
        elements.nodes
        if V is None
        else Points(elements.mesh, elements.cells.node_points(V), V)
    )
    values = kernels.data([value, gradient(value, elements.d)], name)(points)
    require_finite(elements.comm, name, values[:, 0], points.x)
    # The gradient of a singular guess may be infinite at a node.
    return np.nan_to_num(values, posinf=0, neginf=0)

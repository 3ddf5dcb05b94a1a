"""The derivatives of the chain's numerical Hamiltonian by the data.

By the envelope theorem they are those of one kernel, at the best control. For a rule
or a general F, the gradient p at which the Hamiltonian read it is held fixed too.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..elements.confinement import restrict
from ..kernels.pointwise import Pointwise
from ..kernels.search import Search
from ..problems.equation import Equation
from ..problems.jet import Operator, slices, symbol
from ..schemes.monotone.hamiltonian.base import dot
from ..schemes.monotone.hamiltonian.by_rule import ByRule
from ..schemes.monotone.hamiltonian.form import form_of
from ..schemes.monotone.regime_levels import RegimeLevels
from ..schemes.monotone.rows import RegimeIterate
from ..stencils.frames import Kind
from ..stencils.speeds import largest_speeds
from ..support.matrices import lowest_eigenvalue
from .differences import SMALL, Differential, differential, sizes
from .terms import Term, Terms

# The least eigenvalue of a singular A is within this part of its size.
_ROUND_OFF = 1e-10
# The search finds a kink to within a weight of this part of their sum.
_NO_WEIGHT = 1e-6


def upwind_kernel(equation: Equation) -> Pointwise:
    """Return the kernel of the Hamiltonian without A's part, and of A.

    It takes the dual frame; the first differences, without and with their penalties;
    (u, p, D²u); any linked values and their drifts; and `_face` and the controls.
    """
    jet, d = equation.jet, equation.jet.d
    symbols = [symbol(d, d), symbol(d, 2), symbol(d, 2), jet.state]
    duals, plain, penalised, state = symbols
    A, b, c, f = (
        equation.operator or equation.feedback or _viscous(equation, duals, plain)
    )
    rest = -c * state[0] - f
    if jet.linked is not None:
        symbols += jet.linked, (drifts := symbol(len(jet.linked), d))
        rest += ufl.dot(weights := equation.coupling.weights, jet.linked)
        b = b + ufl.dot(weights, drifts)

    speeds = ufl.as_vector([*map(abs, duals * b)])

    def value(first_differences: Expr) -> Expr:
        # b⁺ forward + b⁻ backward; the derivative at b = 0 is the centred difference.
        ahead, behind = first_differences[:, 0], first_differences[:, 1]
        centred = ufl.dot(duals * b, ahead - behind)
        return rest + (centred + ufl.dot(speeds, ahead + behind)) / 2

    if not equation.controls:
        return Pointwise([value(plain), A], symbols)
    # Selling's weights have a kink where one vanishes, and the best control may rest on
    # it. A kink that is at least as sharp makes that control follow it.
    symbols += (normals := symbol(d * d, d * d)), (best := symbol(d * d))
    off = normals * (ufl.as_vector([A[at] for at in np.ndindex(d, d)]) - best)
    objective = equation.sense * (value(penalised) + ufl.inner(A, jet.frozen.H))
    objective -= ufl.sqrt(ufl.inner(jet.frozen.H, jet.frozen.H)) * sum(map(abs, off))
    return Search(
        objective, equation.controls, [value(plain), A], [*symbols, jet.alpha]
    )


def _viscous(equation: Equation, duals: Expr, first: Expr) -> Operator:
    """Return a general F and its Lax–Friedrichs viscosity, as A:D²u − f."""
    jet, d = equation.jet, equation.jet.d
    form = form_of(equation)
    assert form
    F = form.F
    if jet.linked is not None:
        F = ufl.replace(F, {jet.linked: ufl.zero(len(jet.linked))})
    slopes = [*expand_derivatives(ufl.diff(F, jet.variable))]
    A = ufl.as_matrix(np.array(slopes[slices(d)[1]], object).reshape(d, d).tolist())
    if form.reads != "entries":
        A = ufl.zero(d, d)
    halves = (first[:, 0] + first[:, 1]) / 2
    speeds = largest_speeds(F, jet, duals, halves)[1]
    value = F - ufl.inner(A, jet.H) + ufl.dot(speeds, halves)
    return Operator(A, ufl.zero(d), ufl.zero(), -value)


def hamiltonian_terms(
    levels: RegimeLevels, at: RegimeIterate, by_node: np.ndarray
) -> Terms:
    """Yield its terms, given J's derivatives by its value at each node; collective."""
    hamiltonian, equation = at.chain.hamiltonian, levels.equation
    sites, points, differences = hamiltonian.sites, levels.survey.points, at.differences
    node = sites.node
    by_A = _by_diffusion(at) if hamiltonian.kernels.reads == "entries" else None
    seeds = by_node[node] * at.at_sites[1] * hamiltonian.by_F(differences)

    def everywhere(rows: np.ndarray) -> np.ndarray:
        """Return rows by site as rows by point."""
        found = np.zeros((len(points.x), *rows.shape[1:]))
        found[sites.rows] = rows
        return found

    def along(change: np.ndarray) -> np.ndarray:
        """Return the change in the value, given that in the kernel's outputs."""
        change = change[sites.rows]
        return everywhere(change[:, :1] + (by_A(change[:, 1:]) if by_A else 0))

    duals = at.chain.level.stencils.duals[node]
    penalties = equation.sense * differences.penalties(node, sites.forbidden)
    kernel = levels.model.compiled(upwind_kernel).bind(equation.parameters)
    for states, first, share in _mixture(at):
        inputs = [duals, first, first.reshape(penalties.shape) - penalties, states]
        if at.chain.links and differences.linked is not None:
            inputs += differences.linked[node], at.chain.links.drift[node]
        if equation.controls:
            inputs += *_face(at), hamiltonian.evaluate.controls
        loads = everywhere((seeds * share)[:, None])
        yield Term(kernel, points, loads, [*map(everywhere, inputs)], along)


def _face(at: RegimeIterate) -> tuple[np.ndarray, np.ndarray]:
    """Return the projector off the span of the v vᵀ that have weight in A; and A."""
    moves, node = at.at_sites[0], at.chain.hamiltonian.sites.node
    (count, size), directions = moves.A.shape, at.directions
    if not (at.chain.hamiltonian.kernels.turns and directions.count):
        return np.zeros((count, size, size)), moves.A
    used = moves.noise > _NO_WEIGHT * moves.noise.sum(axis=1, keepdims=True)
    span = directions.outer.reshape(-1, directions.count, size)[node]
    span = span * used[..., None]
    return np.eye(size) - np.linalg.pinv(span) @ span, moves.A


def _mixture(
    at: RegimeIterate,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | float]]:
    """Yield the states at which the Hamiltonian read the data; see `ByRule.mixture`."""
    hamiltonian, level = at.chain.hamiltonian, at.chain.level
    if isinstance(hamiltonian, ByRule):
        yield from hamiltonian.mixture(at.differences)
        return
    d, node, states = (
        hamiltonian.d,
        hamiltonian.node,
        hamiltonian._states(at.differences),
    )
    first = at.differences.first_differences[node].reshape(-1, d, 2).copy()
    if not hamiltonian.kernels.equation.operator:
        duals, p = level.stencils.duals[node], slices(d)[0]
        confined = level.stencils.kinds[node] == Kind.CONFINES
        first[confined, 0] = -first[confined, 1]
        states[:, p] = np.einsum("pk,pki->pi", first @ [0.5, -0.5], duals)
        for k in np.flatnonzero(confined.any(axis=0)):
            rows = np.flatnonzero(confined[:, k])
            evaluate = hamiltonian.evaluate.at(rows)
            states[rows, p] += restrict(evaluate, states[rows], duals[rows, k], 0)[1]
    yield states, first, 1.0


def _by_diffusion(at: RegimeIterate) -> Differential:
    """Return the differential of each site's discrete A:D²u by A.

    Selling's weights come from an iteration, and not from UFL. But they are piecewise
    linear in A, so a difference is exact; on a kink it is the mean of the two sides.
    """
    (moves, shares), hamiltonian = at.at_sites, at.chain.hamiltonian
    d, node, comm = hamiltonian.d, hamiltonian.sites.node, at.chain.level.comm
    # Where A jumps, a node's sites are mixed in inverse proportion to their noise.
    noise, gaps = moves.noise.sum(axis=1), at.continuation.value[node] - moves.value
    by_noise = np.divide(
        gaps, noise, out=np.zeros(len(node)), where=(noise > 0) & (shares > 0)
    )

    def diffusion(change: np.ndarray) -> np.ndarray:
        directions = at.directions.serving([A := moves.A + change], node)
        rates = directions.rates(A, np.zeros((len(A), d)), node)[:, 2 * d :]
        second = at.differences.second_differences(directions)[node]
        found = dot(rates, second + by_noise[:, None])
        # Where A is singular, only the difference to one side stays semidefinite.
        least = lowest_eigenvalue(A.reshape(-1, d, d)) / np.maximum(
            abs(change).max(axis=1), scales[:, 0] * _ROUND_OFF
        )
        return np.where(least < -SMALL, np.nan, found)[:, None]

    scales = np.tile(sizes(comm, moves.A)[:, None], d * d)
    scales[scales == 0] = 1
    return differential(comm, diffusion, scales)

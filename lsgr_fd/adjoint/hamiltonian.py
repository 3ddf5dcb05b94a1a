"""The derivatives of the chain's numerical Hamiltonian by the data."""

import copy

import numpy as np
import ufl

from ..kernels.pointwise import Pointwise
from ..kernels.search import Search
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation
from ..problems.jet import symbol
from ..schemes.monotone.hamiltonian.base import dot
from ..schemes.monotone.regime_levels import RegimeLevels
from ..schemes.monotone.rows import RegimeIterate
from ..support.matrices import lowest_eigenvalue
from ..support.parallel import anywhere
from .differences import SMALL, differential, sizes
from .terms import DifferencedTerm, Term, may_jump_in_the_control

# The least eigenvalue of a singular A is within this part of its size.
_ROUND_OFF = 1e-10


def upwind_kernel(equation: Equation) -> Pointwise:
    """Return the kernel of the Hamiltonian without A's part, and of A.

    It takes the dual frame; the first differences, without and with their penalties;
    the second differences along the frame; u; any linked values and their drifts; and
    the controls.
    """
    assert equation.operator
    jet, (A, b, c, f), d = equation.jet, equation.operator, equation.jet.d
    symbols = [symbol(d, d), symbol(d, 2), symbol(d, 2), symbol(d), jet.state]
    duals, plain, penalised, second, state = symbols
    rest = -c * state[0] - f
    if jet.linked is not None:
        symbols += jet.linked, (drifts := symbol(len(jet.linked), d))
        rest += ufl.dot(weights := equation.coupling.weights, jet.linked)
        b = b + ufl.dot(weights, drifts)

    speeds = ufl.as_vector([*map(abs, duals * b)])

    def value(first_differences: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        # b⁺ forward + b⁻ backward; the derivative at b = 0 is the centred difference.
        ahead, behind = first_differences[:, 0], first_differences[:, 1]
        centred = ufl.dot(duals * b, ahead - behind)
        return rest + (centred + ufl.dot(speeds, ahead + behind)) / 2

    if not equation.controls:
        return Pointwise([value(plain), A], symbols)
    noise = ufl.dot(ufl.diag_vector(duals * A * duals.T), second)
    objective = equation.sense * (value(penalised) + noise)
    return Search(
        objective, equation.controls, [value(plain), A], [*symbols, jet.alpha]
    )


def hamiltonian_term(
    levels: RegimeLevels, at: RegimeIterate, by_node: np.ndarray
) -> Term | DifferencedTerm:
    """Return its term, given J's derivatives by its value at each node; collective."""
    hamiltonian, equation = at.chain.hamiltonian, levels.equation
    moves, shares = at.at_sites
    sites, points, d = hamiltonian.sites, levels.survey.points, hamiltonian.d
    differences, of, comm = at.differences, sites.of, at.chain.level.comm
    seeds = (by_node[of] * shares)[:, None]
    # Where A jumps, a node's sites are mixed in inverse proportion to their noise.
    noise = moves.rates[:, 2 * d :].sum(axis=1)
    gaps = at.continuation.value[of] - moves.value
    by_noise = np.divide(
        gaps, noise, out=np.zeros(len(of)), where=(noise > 0) & (shares > 0)
    )

    def everywhere(rows: np.ndarray) -> np.ndarray:
        """Return rows by site as rows by point."""
        found = np.zeros((len(points.x), *rows.shape[1:]))
        found[sites.rows] = rows
        return found

    def values(parameters: Parameters) -> np.ndarray:
        (other := copy.copy(levels)).model = levels.model.bind(parameters)
        kind, evaluators = type(hamiltonian), other.evaluators()
        with np.errstate(all="ignore"):
            new = kind(
                levels.kernels, evaluators, at.chain.level, sites, hamiltonian
            ).linked(differences)
        found = new.value + by_noise * new.rates[:, 2 * d :].sum(axis=1)
        return everywhere(np.nan_to_num(found)[:, None])

    if _needs_differences(levels, at):
        spatial = getattr(equation, "spatial_residual", equation.residual)
        of_the_set = equation.control_set().inputs if equation.controls else []
        kernel = levels.model.kernels.data([spatial, *of_the_set], "problem")
        return DifferencedTerm(kernel, points, everywhere(seeds), values)

    def diffusion(change: np.ndarray) -> np.ndarray:
        """Return the discrete A:D²u, for a change in A."""
        directions = at.directions.serving([A := moves.A + change], of)
        rates = directions.rates(A, np.zeros((len(A), d)), of)[:, 2 * d :]
        found = dot(
            rates, differences.second_differences(directions)[of] + by_noise[:, None]
        )
        # Where A is singular, only the difference to one side stays semidefinite.
        least = lowest_eigenvalue(A.reshape(-1, d, d)) / np.maximum(
            abs(change).max(axis=1), scales[:, 0] * _ROUND_OFF
        )
        return np.where(least < -SMALL, np.nan, found)[:, None]

    scales = np.tile(sizes(comm, moves.A)[:, None], d * d)
    scales[scales == 0] = 1
    by_A = differential(comm, diffusion, scales)

    def along(change: np.ndarray) -> np.ndarray:
        """Return the change in the value, given that in the kernel's outputs."""
        change = change[sites.rows]
        return everywhere(change[:, :1] + by_A(change[:, 1:]))

    own, first = at.chain.level.own, differences.first_differences[of]
    penalised = first - equation.sense * differences.penalties(of, sites.shut)
    # Without noise there are no second differences, and zeros stand in.
    second = np.hstack([differences.second_differences(at.directions)[of], 0 * first])
    state = np.outer(at.u[own][of], np.eye(len(equation.jet.state))[0])
    duals = at.chain.level.stencils.duals[own][of]
    inputs = [duals, first, penalised, second[:, :d], state]
    if at.chain.links and differences.linked is not None:
        inputs += differences.linked[of], at.chain.links.drift[of]
    inputs += [hamiltonian.evaluate.controls] * bool(equation.controls)
    kernel = levels.model.compiled(upwind_kernel).bind(equation.parameters)
    return Term(kernel, points, everywhere(seeds), [*map(everywhere, inputs)], along)


def _needs_differences(levels: RegimeLevels, at: RegimeIterate) -> bool:
    """Return whether `upwind_kernel` does not hold all that decides the best control.

    A rule's standstill and a general F's viscosity are found by iterations. And
    Selling's decomposition of A has kinks, on which a continuous control may rest.
    """
    equation = levels.equation
    turns = levels.kernels.turns and equation.controls and equation.control_set().sides
    return (
        not equation.operator
        or may_jump_in_the_control(equation)
        or anywhere(
            at.chain.level.comm, bool(turns) and at.directions.count > equation.jet.d
        )
    )

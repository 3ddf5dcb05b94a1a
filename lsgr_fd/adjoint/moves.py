"""The derivatives of the chain's jumps and actions by the data. All is collective."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..kernels.search import Search
from ..problems.coefficients import is_uniform
from ..problems.coupling.links import Action
from ..problems.data.parameters import Parameters
from ..problems.data.reads import data_in
from ..problems.equation import Equation
from ..problems.jet import symbol
from ..schemes.coupling.formulas import NodalFormula
from ..schemes.monotone.regime_levels import RegimeLevels
from ..schemes.monotone.rows import RegimeIterate
from ..support.halos import Halo
from .differences import differential
from .landings import beyond_terms
from .terms import DifferencedTerm, Term, Terms

# A landing is on a face if the opposite node has less than this weight. The search
# resolves it to 1/4000 of a cell.
_ON_A_FACE = 1e-3


def move_terms(levels: RegimeLevels, at: RegimeIterate, seeds: np.ndarray) -> Terms:
    """Yield their terms, given J's derivatives by the Hamiltonian's value."""
    kernels, nodes = levels.model.kernels, levels.elements.nodes
    # A short jump is split into a drift and a diffusion, and a push follows a ray. No
    # kernel does that, and the slope of u's interpolant is not its derivative: it would
    # give a jump z the variance zh. So these two are differenced.
    if data := _of_jumps_and_pushes(levels.equation):
        values = partial(_with_other_moves, levels, at)
        yield DifferencedTerm(kernels.data(data, "jumps"), nodes, seeds, values)
    if not at.interventions:
        return
    best, rates = at.interventions
    for k, action in enumerate(levels.equation.coupling.actions):
        by_gain = seeds * (rates * (best.which == k))[:, None]
        if action.regime is not None:
            cost = kernels.data([action.cost], action.name)
            yield Term(cost, nodes, -action.sense * by_gain)
        elif action.sizes:
            yield from _impulse_terms(levels, at, k, by_gain)


def _of_jumps_and_pushes(equation: Equation) -> list[Expr]:
    """Return what they read, with the Constants that give u beyond the mesh."""
    links, actions, _ = equation.coupling
    found = [link.to for link in links if link.to is not None]
    beyond = [c.values[0] for c in equation.conditions if c.kind == "dirichlet"]
    found += filter(is_uniform, data_in(beyond if found else []))
    pushes = [action for action in actions if action.direction is not None]
    return found + [e for push in pushes for e in (push.cost, push.direction)]


def _with_other_moves(
    levels: RegimeLevels, at: RegimeIterate, parameters: Parameters
) -> np.ndarray:
    """Return the rows' values with other jumps and pushes."""
    chain, levels = at.chain, copy.copy(levels)
    levels.model = levels.model.bind(parameters)
    levels.boundary = levels.boundary.bind(parameters)
    links, actions = levels.moves_on(chain.level, 0, chain.links)
    hamiltonian = copy.copy(chain.hamiltonian)
    hamiltonian.links = links
    moved = replace(at, chain=replace(chain, hamiltonian=hamiltonian, links=links))
    values = (
        moved.continuation.value if links else np.zeros(len(levels.elements.nodes.x))
    )
    if actions and at.interventions:
        best, rates = at.interventions
        for k, action in enumerate(actions.kernels.actions):
            if action.direction is not None:
                gain = actions.offer(k, at.all_regimes, at.differences, best).gain
                values = values + np.where(best.which == k, rates * gain, 0)
    return values[:, None]


def _on_its_faces(action: Action, d: int) -> Search:
    """Return the kernel of an impulse's cost and landing, as its best size moves.

    The best landing is mostly on a face, where the interpolant of u has a kink, and it
    stays there. The kernel takes the faces' normals, the landing and the size.
    """
    assert action.sizes and action.size is not None
    normals, landing = symbol(d + 1, d), symbol(d)
    miss = normals * (action.to - landing)
    return Search(
        -ufl.dot(miss, miss),
        action.sizes.searched,
        [action.cost, action.to],
        [normals, landing, action.size],
    )


def _impulse_terms(
    levels: RegimeLevels, at: RegimeIterate, k: int, seeds: np.ndarray
) -> Terms:
    """Yield those of the kth action, given J's derivatives by its gain."""
    assert at.chain.actions and at.interventions
    actions, level, nodes = at.chain.actions, at.chain.level, levels.elements.nodes
    action, search = actions.kernels.actions[k], actions.tables[k]
    node_set = level.stencils.node_set
    d = levels.elements.d
    kernel = levels.model.kernels.compiled(
        ("impulse", k), lambda: _on_its_faces(action, d)
    )
    sizes = at.interventions[0].size[:, : kernel._set.width]
    y = actions.formulas[k](sizes[:, None])[:, 0, 1 : 1 + d]
    landed = actions.landings(y := np.where(seeds != 0, y, nodes.x))
    # The impulse is repeated until it leaves its node.
    own = level.numbering.numbers[:, None]
    stays = (landed.weights * (landed.ends == own)).sum(axis=1, keepdims=True)
    seeds = np.divide(seeds, 1 - stays, out=0 * seeds, where=seeds != 0)

    def interpolant(change: np.ndarray) -> np.ndarray:
        there = actions.landings(y + change)
        inside = (there.weights * level.numbering.read(at.u, there.ends)).sum(axis=1)
        fees = action.sense * search.fees(there)
        return (inside + there.given(levels.boundary) - fees)[:, None]

    by_landing = differential(
        level.comm, interpolant, 0 * y + node_set.spacing * node_set.units
    )
    corners = level.numbering.read(node_set.x, landed.ends)
    corners = node_set.wrapped(corners - landed.stops[:, None])
    # The gradients of the barycentric coordinates.
    normals = np.linalg.pinv(np.insert(corners / node_set.units, 0, 1, axis=2))[:, 1:]
    normals = (
        normals.swapaxes(1, 2)
        / node_set.units
        * (landed.weights < _ON_A_FACE)[..., None]
    )
    yield Term(
        kernel,
        nodes,
        seeds,
        [normals, y, sizes],
        lambda change: by_landing(change[:, 1:]) - action.sense * change[:, :1],
    )
    yield from beyond_terms(levels.boundary, landed, seeds)
    if search.is_charged:
        own_kernel = actions.formulas[k].kernel

        def curvature(parameters: Parameters) -> np.ndarray:
            formula = NodalFormula.at(own_kernel.bind(parameters), nodes)
            return search.curvature(formula)[:, None]

        node, _, variance = search.charged(landed)
        loads = -action.sense * seeds * variance[:, None]
        loads = Halo(level.numbering, node).summed(loads)
        yield DifferencedTerm(own_kernel, nodes, loads, curvature)

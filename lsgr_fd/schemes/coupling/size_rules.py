"""The quadrature rule for the sizes of a jump. Every function is collective."""

import numpy as np

from ...problems.coupling.laws import ContinuousLaw, DiscreteLaw, Law, lattice
from ...support.parallel import largest
from .formulas import NodalFormula, chunks, destinations
from .landings import Landings

# A rule is refined for the mesh up to so many landings, at the default degree. They
# take a few seconds to find.
AFFORDABLE = 1_000_000
# A rule's landings should be at most so many spacings of the nodes apart. It then
# misses a part in 3,000 of a normal bump whose deviation is two spacings.
_APART = 3


def rule_for(
    law: Law,
    formula: NodalFormula,
    landings: Landings,
    refinement: float,
    monotone: bool,
) -> DiscreteLaw:
    """Return a rule that resolves the nodes, with at most `refinement` × the fewest."""
    if isinstance(law, DiscreteLaw):
        return law
    node_set, elements = landings.node_set, landings.boundary_nodes.elements
    steps = law.fewest_steps(node_set.d)
    if refinement > 1:
        wanted = np.maximum(_distances(law, formula, landings) / _APART, 1)
        power = np.log(refinement) / np.log(max(wanted.prod(), refinement))
        steps = np.round(steps * wanted**power)
    # A solve and its companion take one the trapezoidal rule and one the midpoint rule,
    # whose errors differ in sign. So the estimate holds the quadrature's error too. The
    # weak form's has one degree more; the chain's half or twice the nodes on an axis.
    rank = elements.degree.bit_length() if monotone else elements.degree
    rank += node_set.numbering.size < elements.V.dim()
    return law.rule(lattice(steps, midpoints=rank % 2 == 1))


def _distances(
    law: ContinuousLaw, formula: NodalFormula, landings: Landings
) -> np.ndarray:
    """Return how many spacings apart the coarsest rule lands, along each of its axes.

    It is the largest over the nodes of a mean over the sizes. That weighs a jump by its
    squared length, as a smooth u does, since in a heavy tail the long ones count.
    """
    node_set, comm = landings.node_set, landings.boundary_nodes.elements.comm
    steps = law.fewest_steps(node_set.d)
    # Every other size will do for a mean.
    rule, found = law.rule(s := lattice(steps // 2)), np.zeros(len(steps))
    beside = [law.rule(s + step) for step in np.diag(1 / steps)]
    for rows in chunks(comm, len(formula.x), len(s)):
        part, shape = formula.of_nodes(rows), (len(rows), len(s), node_set.d)
        y, *others = (destinations(part, r, comm) for r in (rule, *beside))
        landed = landings(y.reshape(-1, node_set.d))
        duals = node_set.numbering.read(landings.stencils.duals, landed.ends[:, 0])
        duals = duals.reshape(*shape, node_set.d)
        inside = (landed.boundary_row < 0).reshape(shape[:2])
        weights = (
            rule.weights * np.minimum(node_set.length(y - part.x[:, None]), 1) ** 2
        )
        weights /= weights.sum(axis=1, keepdims=True) + np.finfo(float).tiny
        for axis, other in enumerate(others):
            gaps = np.clip(other - y, -node_set.units, node_set.units)
            apart = np.linalg.norm(np.einsum("pski,psi->psk", duals, gaps), axis=2)
            found[axis] = (
                (weights * inside * apart).sum(axis=1).max(initial=found[axis])
            )
    return np.array([largest(comm, distance) for distance in found])

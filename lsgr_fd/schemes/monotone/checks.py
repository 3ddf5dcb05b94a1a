"""What the chain refuses, before a solve and after it. Every function is collective."""

import numpy as np

from ...diagnostics import coefficients
from ...elements.elements import Elements
from ...kernels.equation import Evaluator
from ...problems.jet import slices, unpack
from ...solvers.direct import Factorisation, SingularMatrixError
from ...stencils.frames import Kind
from ...support.exceptions import Unsupported
from ...support.parallel import anywhere, largest, place, refuse, total, worst
from ..galerkin.companion import MODERATE
from ..model import Model
from ..sides.confined import DEEPEST_LAYER, NOISY, STUCK
from .hamiltonian.base import ChainKernels
from .hierarchy import GridHierarchy
from .rows import RegimeIterate
from .system import ChainIterate, ChainSystem

# F is tried at so many points, with states between 10 to ± this power: the units are
# unknown.
_TRIALS, _DECADES = 2000, 4
# Two of its matrices differ if by more than this part, which is far above round-off.
_DIFFERENT = 1e-8
# An outward drift below this part of the largest speed is the error of a node's normal.
_NO_DRIFT = 1e-3
# Noise across a side is round-off below this part of the largest.
_NO_NOISE = 1e-6
# A slope that jumps by less than this part of the largest makes too little difference.
_LEAST_KINK = 0.02
# At twice the spacing, `NodalDifferences.kinks` is 8 times as large for a smooth u, and
# at most 4 times at a kink.
_SMOOTH = 5


def unserved(model: Model, elements: Elements) -> str | None:
    """Return why no chain of ours is monotone for an equation, if that is so."""
    if model.equation.regimes:
        return next(filter(None, (unserved(m, elements) for m in model.members)), None)
    equation, d, kernels = model.equation, elements.d, model.compiled(ChainKernels)
    if equation.self_scaled or equation.up_to_a_constant:
        return (
            "a Monge–Ampère equation is neither affine in H nor reads only its diagonal"
        )
    if equation.operator or equation.feedback or not kernels.noisy:
        return None
    # A fixed seed and an even sample keep the answer the same from run to run.
    random, points = np.random.default_rng(0), elements.points
    rows = np.linspace(0, len(points.x) - 1, _TRIALS * bool(len(points.x))).astype(int)
    evaluate = Evaluator(equation, kernels.main, points, elements.h).at(rows)

    def drawn(columns: int) -> np.ndarray:
        sizes = 10 ** random.uniform(-_DECADES, _DECADES, (len(rows), 1))
        return sizes * random.normal(size=(len(rows), columns))

    first = np.hstack([drawn(1), drawn(d), drawn(d * d)])
    second = first.copy()
    second[:, slices(d)[1]] = drawn(d * d)
    A, other = (
        np.nan_to_num(unpack(evaluate(s), d)[0], posinf=0, neginf=0)
        for s in (first, second)
    )
    size = _DIFFERENT * abs(A).max(axis=(1, 2), keepdims=True)
    curved = anywhere(
        elements.comm,
        (abs(A - other) > size) & (size > 0) & other.any(axis=(1, 2), keepdims=True),
    )
    if curved and anywhere(elements.comm, abs(A * (1 - np.eye(d))) > size):
        name = equation.operator_name
        return f"`{name}` is neither affine in H nor reads only its diagonal"
    return None


def check_anchor(hierarchy: GridHierarchy, u: np.ndarray) -> None:
    """Raise `ValueError` unless just one thing fixes the constant in u."""
    equation = hierarchy.equation
    anchors = any(
        member.boundary.anchors or member.target_data for member in hierarchy.members
    )
    if equation.steady and (equation.ergodic or not anchors):
        moves = [
            part.continuation for part in hierarchy.systems[0].start(u, 0, False).parts
        ]
        unknown = [np.isnan(m.merit) & (not equation.ergodic) for m in moves]
        discounted = anywhere(
            hierarchy.elements.comm, [*unknown, *(m.discount for m in moves)]
        )
        coefficients.check_anchors(equation, anchors, discounted)


def may_have_other_roots(hierarchy: GridHierarchy, u: np.ndarray) -> bool:
    """Return whether a general F, or a side, grows with u at these values."""
    if all(member.operator for member in hierarchy.equation.members):
        return False
    parts = hierarchy.systems[0].start(u, 0, False).parts
    grows = anywhere(
        hierarchy.elements.comm, [p.continuation.discount < 0 for p in parts]
    )
    return grows or any(member.boundary.has_growth for member in hierarchy.members)


def defined_start(system: ChainSystem) -> np.ndarray:
    """Return 0, 1 or −1 at all nodes: the first that gives the fewest NaNs."""

    def lost(u: np.ndarray) -> float:
        parts = system.start(u, 0, False).parts
        return total(
            system.level.comm, np.isnan([part.continuation.merit for part in parts])
        )

    return min((system.zero() + u for u in (0, 1, -1)), key=lost)


def undefined(at: RegimeIterate) -> str | None:
    """Return a message if the equation has no value at a node."""
    level = at.chain.level
    if not anywhere(level.comm, bad := np.isnan(at.continuation.merit) & at.rows.free):
        return None
    point = worst(level.comm, bad, level.stencils.node_set.x[level.own])[1]
    return (
        f"The equation is NaN or infinite at {place(point)} for this iterate. Guard it "
        "with conditional, or give an `initial_guess` where it is defined."
    )


def check_confinement(at: RegimeIterate) -> None:
    """Raise `ValueError` if the best policy leaves through a confined side."""
    level, stencils = at.chain.level, at.chain.level.stencils
    if not (stencils.frames.kinds == Kind.CONFINES).any():
        return
    comm, own, d = level.comm, level.own, stencils.node_set.d
    walled = (stencils.kinds[own] == Kind.CONFINES) & at.continues[:, None]
    lengths, duals = stencils.lengths[own], stencils.duals[own]
    speeds = at.continuation.rates[:, : 2 * d] * lengths
    speed, x = largest(comm, speeds[at.rows.free]), stencils.node_set.x[own]
    refuse(
        comm,
        (walled & (speeds[:, ::2] > _NO_DRIFT * speed)).any(axis=1),
        x,
        STUCK,
        Unsupported,
    )
    noise = np.einsum(
        "pki,pij,pkj->pk", duals, at.continuation.A.reshape(-1, d, d), duals
    )
    noise *= lengths[:, ::2] ** 2
    most = DEEPEST_LAYER * speed + _NO_NOISE * largest(comm, noise)
    refuse(comm, (walled & (noise > most)).any(axis=1), x, NOISY, Unsupported)


def missed_spot(at: RegimeIterate) -> str | None:
    """Return a warning if noise in two directions acts beside a spot of a target."""
    level, stencils = at.chain.level, at.chain.level.stencils
    if not stencils.cuts or (d := stencils.node_set.d) == 1:
        return None
    rows, units = (
        np.flatnonzero(stencils.cuts.by_a_spot[level.own] & at.rows.free),
        stencils.node_set.units,
    )
    A = np.linalg.eigvalsh(
        at.continuation.A[rows].reshape(-1, d, d) / np.outer(units, units)
    )
    if not anywhere(level.comm, bad := A[:, -2] > _NO_NOISE * A[:, -1]):
        return None
    point = worst(level.comm, bad, stencils.node_set.x[level.own][rows])[1]
    return (
        f"The target near {place(point)} is smaller than a cell, and noise carries the "
        "state past it. So u depends on the size of the cells there, by more than "
        "`max_error` shows. Give an `Inside` that holds some nodes."
    )


def growth(at: RegimeIterate) -> float:
    """Return the largest −c where the state waits; elsewhere no control is used."""
    return max(largest(at.chain.level.comm, -at.continuation.discount[at.continues]), 0)


def has_maximum_principle(at: ChainIterate) -> bool:
    """Return whether the solution for the source −1 is positive and moderate."""
    comm = at.system.level.comm
    try:
        inverse = Factorisation(at.matrix(), comm)
    except SingularMatrixError:
        return False
    w = inverse.solve(at.column("free") / at.column("scale"))
    inverse.destroy()
    top, most = largest(comm, w), max(map(growth, at.parts))
    return largest(comm, -w) <= _DIFFERENT * top and top * most <= MODERATE


def has_a_bare_kink(hierarchy: GridHierarchy, u: np.ndarray) -> bool:
    """Return whether u, by (node, regime), has a kink that no noise smooths."""
    parts = hierarchy.systems[0].start(u, 0, False).parts
    return any(_is_kinked(hierarchy, part) for part in parts)


def _is_kinked(hierarchy: GridHierarchy, at: RegimeIterate) -> bool:
    if not (link := (level := at.chain.level).link):
        return False
    stencils, own, d = level.stencils, level.own, level.stencils.node_set.d
    lengths, duals = stencils.lengths[own], stencils.duals[own]
    noise = np.einsum(
        "pki,pij,pkj->pk", duals, at.continuation.A.reshape(-1, d, d), duals
    )
    drift = at.continuation.rates[:, : 2 * d].reshape(-1, d, 2).sum(axis=2)
    jumps = at.differences.kinks() * (noise <= drift / 2) * at.rows.free[:, None]
    slope = largest(level.comm, abs(at.differences.first_differences) / lengths)
    if not largest(level.comm, jumps / lengths[:, ::2]) > _LEAST_KINK * slope:
        return False
    hierarchy.coarsen()
    if len(hierarchy.systems) == 1:
        return True
    below = hierarchy.systems[1].start(at.all_regimes[link.kept], 0, False)
    wider = below.parts[at.regime].differences.kinks()
    return _SMOOTH * largest(level.comm, jumps) > largest(level.comm, wider)

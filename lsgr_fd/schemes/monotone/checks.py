"""The monotone scheme's checks, before a solve and after it.

Every function is collective.
"""

import numpy as np

from ...diagnostics import coefficients
from ...solvers.direct import Factorisation, SingularMatrixError
from ...stencils.frames import Kind
from ...support.exceptions import Unsupported
from ...support.parallel import anywhere, largest, place, refuse, total, worst
from ..galerkin.companion import MODERATE
from ..model import Model
from ..sides.confined import DEEPEST_LAYER, NOISY, STUCK
from .hamiltonian.kernels import ChainKernels
from .hierarchy import GridHierarchy
from .levels import GridLevel
from .rows import RegimeIterate
from .system import ChainIterate, ChainSystem

# A solution's negative part, or a kink, below this part of its size is round-off.
_ROUND_OFF = 1e-8
# An outward drift below this part of the largest speed is the error of a node's normal.
_NO_DRIFT = 1e-3
# A diffusion below this part of the largest is round-off.
_NO_NOISE = 1e-6
# A jump of ∇u below this part of the largest |∇u| makes too little difference to count.
_LEAST_KINK = 0.02
# At twice the spacing, `NodalDifferences.kinks` is 8 times as large for a smooth u, and
# at most 4 times at a kink.
_SMOOTH = 5


def unserved(model: Model) -> str | None:
    """Return why the scheme would not be monotone for an equation, if that is so."""
    if model.equation.is_coupled:
        return "`Coupled` equations need have no maximum principle, as `Regimes` do"
    if model.equation.regimes:
        return next(filter(None, map(unserved, model.members)), None)
    equation = model.equation
    if model.compiled(ChainKernels).reads:
        return None
    if equation.determinant is None:
        return (
            f"`{equation.operator_name}` is neither affine in H, nor reads only its "
            "diagonal, nor only its trace and the first and last of `eigenvalues(H)`"
        )
    return "it takes no Monge–Ampère equation with a target, or a transport's boundary"


def check_anchor(hierarchy: GridHierarchy, u: np.ndarray) -> None:
    """Raise `ValueError` unless just one thing fixes the additive constant in u."""
    equation = hierarchy.equation
    anchors = any(
        member.boundary.anchors or member.target_data for member in hierarchy.members
    )
    if equation.steady and (equation.ergodic or not anchors):
        values = [part.continuation for part in hierarchy.systems[0].start(u).parts]
        unknown = [np.isnan(m.merit) & (not equation.ergodic) for m in values]
        discounted = anywhere(
            hierarchy.elements.comm, [*unknown, *(m.discount for m in values)]
        )
        coefficients.check_anchors(equation, anchors, discounted)


def may_have_other_roots(hierarchy: GridHierarchy, u: np.ndarray) -> bool:
    """Return whether ∂F/∂u > 0, or a side has k < 0; uniqueness may then fail."""
    if all(member.operator for member in hierarchy.equation.members):
        return False
    parts = hierarchy.systems[0].start(u).parts
    grows = anywhere(
        hierarchy.elements.comm, [p.continuation.discount < 0 for p in parts]
    )
    return grows or any(member.boundary.has_growth for member in hierarchy.members)


def defined_start(system: ChainSystem) -> np.ndarray:
    """Return 0, 1 or −1 everywhere: the first that gives the fewest NaNs."""

    def nans(u: np.ndarray) -> float:
        parts = system.start(u).parts
        return total(
            system.level.comm, np.isnan([part.continuation.merit for part in parts])
        )

    return min((system.zero() + u for u in (0, 1, -1)), key=nans)


def _place_of(level: GridLevel, flags: np.ndarray) -> str | None:
    """Return the coordinates of a flagged node, if any rank has one."""
    score, x = worst(level.comm, flags, level.stencils.node_set.x)
    return place(x) if score > 0 else None


def _diffusion_along_frame(at: RegimeIterate) -> np.ndarray:
    """Return the diagonal of A in each node's frame."""
    duals = at.chain.level.stencils.duals
    A = at.continuation.A.reshape(duals.shape)
    return np.einsum("pki,pij,pkj->pk", duals, A, duals)


def undefined(at: RegimeIterate) -> str | None:
    """Return a message if the equation has no value at a node."""
    where = _place_of(at.chain.level, np.isnan(at.continuation.merit) & at.rows.free)
    return where and (
        f"The equation is NaN or infinite at {where} for this iterate. Guard it "
        "with conditional, or give an `initial_guess` where it is defined."
    )


def check_confinement(at: RegimeIterate) -> None:
    """Raise `ValueError` if the best policy leaves through a confined side."""
    level, stencils = at.chain.level, at.chain.level.stencils
    if not anywhere(level.comm, stencils.frames.kinds == Kind.CONFINES):
        return
    comm = level.comm
    confined = (stencils.kinds == Kind.CONFINES) & at.continues[:, None]
    speeds = at.continuation.drift * stencils.lengths
    speed, x = largest(comm, speeds[at.rows.free]), stencils.node_set.x
    outward = confined & (speeds[:, ::2] > _NO_DRIFT * speed)
    refuse(comm, outward.any(axis=1), x, STUCK, Unsupported)
    noise = _diffusion_along_frame(at) * stencils.lengths[:, ::2] ** 2
    most = DEEPEST_LAYER * speed + _NO_NOISE * largest(comm, noise)
    refuse(comm, (confined & (noise > most)).any(axis=1), x, NOISY, Unsupported)


def missed_spot(at: RegimeIterate) -> str | None:
    """Return a warning if A has rank 2 or more beside a target that is a point.

    Such a diffusion never hits a point, but the chain does.
    """
    level, stencils = at.chain.level, at.chain.level.stencils
    d, units = stencils.node_set.d, stencils.node_set.units
    if not stencils.embedded or d == 1:
        return None
    missed = stencils.embedded.by_a_spot & at.rows.free
    A = at.continuation.A[missed].reshape(-1, d, d) / np.outer(units, units)
    eigenvalues = np.linalg.eigvalsh(A)
    missed[np.flatnonzero(missed)] = eigenvalues[:, -2] > _NO_NOISE * eigenvalues[:, -1]
    where = _place_of(level, missed)
    return where and (
        f"The target near {where} is smaller than a cell, and noise carries the "
        "state past it. So u depends on the size of the cells there, by more than "
        "`max_error` shows. Give an `Inside` that holds some nodes."
    )


def growth(at: RegimeIterate) -> float:
    """Return the largest −c in the continuation region, or 0."""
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
    return largest(comm, -w) <= _ROUND_OFF * top and top * most <= MODERATE


def has_a_bare_kink(hierarchy: GridHierarchy, u: np.ndarray) -> bool:
    """Return whether u, by (node, regime), has a kink that no noise smooths."""
    return any(_is_kinked(hierarchy, at) for at in hierarchy.systems[0].start(u).parts)


def _is_kinked(hierarchy: GridHierarchy, at: RegimeIterate) -> bool:
    level = at.chain.level
    if not (coarsening := level.coarsening):
        return False
    lengths, noise = level.stencils.lengths, _diffusion_along_frame(at)
    drift = at.continuation.drift.reshape(*noise.shape, 2).sum(axis=2)
    # In Monge–Ampère no noise crosses a ridge.
    bare = (noise <= drift / 2) | (at.chain.hamiltonian.kernels.reads == "determinant")
    jumps = at.differences.kinks() * bare * at.rows.free[:, None]
    slope = largest(level.comm, abs(at.differences.first_differences) / lengths)
    # The slopes of a flat u are round-off, and so are their jumps.
    jumps *= jumps > _ROUND_OFF * largest(level.comm, abs(at.u))
    if not largest(level.comm, jumps / lengths[:, ::2]) > _LEAST_KINK * slope:
        return False
    hierarchy.coarsen()
    if len(hierarchy.systems) == 1:
        return True
    below = hierarchy.systems[1].start(at.all_regimes[coarsening.kept])
    wider = below.parts[at.regime].differences.kinks()
    return _SMOOTH * largest(level.comm, jumps) > largest(level.comm, wider)

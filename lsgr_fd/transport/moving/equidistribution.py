"""Equidistribute a monitor by moving the vertices themselves.

A transport map is a gradient. It cannot hold a side still, nor keep nodes from flowing
past an obtuse corner or round a hole. There the vertices minimise, summed over cells,

    (q + 1/q − 2) + ε |dev C|² / det C^(2/d) + δ |shift|² / diameter² + (κ cut)²,

where q is the cell's share of the monitor over its share of the reference volume, and
C = FᵀF for the map F from the reference mesh. The first two terms grow without bound
as a cell collapses, so none is ever inverted. The third settles rigid motions. The
last keeps a straight facet from growing until it cuts off a part of a curved boundary.
"""

from typing import Any

import numpy as np
from firedrake import FunctionSpace
from firedrake.petsc import PETSc

from ...geometry.cells import (
    Cells,
    broken_family,
    determinant,
    reference_nodes,
    tabulate,
)
from ...geometry.fields import by_cell
from ...geometry.hierarchy import vertex_numbers
from ...support.parallel import anywhere, gathered, total
from .monitor import Monitor
from .movement import Movement
from .sliding import NodeConstraints

# δ and κ.
_ANCHOR, _CUT = 1e-3, 6
# The stages of a continuation: the monitor's power, its blur in cells, ε, and the
# relative decrease at which to stop. A mild monitor on stiff cells comes first, so that
# no cell collapses on the way. Without the blur, a jump in the monitor would make the
# energy a staircase.
_SMOOTH = [(0.4, 0.0, 0.1, 1e-2), (0.7, 0, 0.03, 1e-2), (1, 0, 0.005, 1e-4)]
_SHARP = [
    (0.4, 0.5, 0.1, 1e-2),
    (0.7, 0.3, 0.03, 1e-2),
    (1, 0.2, 0.005, 1e-2),
    (1, 0.1, 0.005, 1e-2),
    _SMOOTH[-1],
]
# A stage that has not settled in so many steps is left for the next.
_MOST_STEPS = 200
# The degree of the rule for a smooth monitor, for a sharp one, and in 3D, where points
# cost most.
_SMOOTH_DEGREE, _SHARP_DEGREE, _SOLID_DEGREE = 7, 12, 5
# A sum of squares below this is round-off.
_PERFECT = 1e-20


def equidistribute(
    movement: Movement, reference: Cells, monitor: Monitor
) -> np.ndarray:
    """Return the shift of each vertex that this rank owns; collective."""
    energy = _Energy(movement, reference, monitor)
    snes = PETSc.SNES().create(reference.comm)
    z = energy.matrix.createVecRight()
    snes.setObjective(energy.objective)
    snes.setFunction(energy.gradient, z.duplicate())
    snes.setJacobian(lambda *_: None, energy.matrix)
    snes.setConvergenceTest(energy.test)
    snes.ksp.setType("preonly")
    snes.ksp.pc.setType("cholesky")
    snes.ksp.pc.setFactorSolverType("mumps")
    snes.getLineSearch().setOrder(1)
    snes.setTolerances(max_it=_MOST_STEPS)
    for stage in _SHARP if monitor.is_sharp else _SMOOTH:
        energy.begin(*stage)
        if np.isfinite(energy.objective(snes, z)):
            snes.solve(None, z)
        z.array[:] = energy.best.ravel()
    for part in (snes, energy.matrix):
        part.destroy()
    return energy.best


class _Energy:
    """The sum of squares, its gradient and its Gauss–Newton matrix, for SNES."""

    def __init__(self, movement: Movement, reference: Cells, monitor: Monitor) -> None:
        cells, sliding, V = movement.cells, movement.vertices, movement.nodes.space
        mesh, d, vertices = cells.mesh, cells.d, reference_nodes(V)
        self._comm, self._movement, self._monitor = cells.comm, movement, monitor
        degree = _SHARP_DEGREE if monitor.is_sharp else _SMOOTH_DEGREE
        X, self._weights = cells.rule(degree if d < 3 else _SOLID_DEGREE)
        self._values = tabulate(V, X)
        # A simplex has one Jacobian.
        one = slice(1 if len(vertices) == d + 1 else None)
        self._gradients = tabulate(V, X[one], derivative=True)
        # The gradient of a polynomial fit sees a jump of the monitor; its own would
        # not.
        fit = FunctionSpace(mesh, broken_family(mesh), 3 if d < 3 else 2)
        root = np.sqrt(self._weights)
        inverse = np.linalg.pinv(root[:, None] * tabulate(fit, X)) * root
        self._fit_gradient = tabulate(fit, X, derivative=True) @ inverse

        old = reference.points(vertices)
        volumes = determinant(_jacobians(self._gradients, old)) * self._weights
        self._volumes = volumes.sum(axis=1)
        # The distortion is taken at enough points to show a fold.
        order = max(2 * V.ufl_element().degree() - 2, 1)
        probes = reference_nodes(FunctionSpace(mesh, "CG", order))
        corners = tabulate(V, probes[one], derivative=True)
        inverse = np.linalg.inv(_jacobians(corners, old))
        self._corners = np.einsum("qjn,cqjk->cqnk", corners, inverse)
        extent = np.ptp(gathered(cells.comm, sliding.home), axis=0)
        self._anchor = _ANCHOR / (extent @ extent)

        nodes = vertex_numbers(mesh)
        size = nodes.shape[1] * d
        rows = (nodes[..., None] * d + np.arange(d)).reshape(-1, size)
        self._rows = rows.astype(PETSc.IntType)
        self.matrix = PETSc.Mat().create(cells.comm)
        self.matrix.setSizes(2 * [(sliding.home.size, None)], bsize=d)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(
            np.repeat(self._rows, size, axis=1).ravel(),
            np.tile(self._rows, size).ravel(),
        )
        self.best = np.zeros_like(sliding.home)
        self._value = np.inf

    def begin(self, power: float, blur: float, shape: float, tolerance: float) -> None:
        """Start a stage of the continuation."""
        self._density = self._monitor.blurred(blur) if blur else self._monitor
        self._power, self._shape, self._tolerance = power, shape, tolerance
        self._history = [np.inf] * 2
        self._at = np.full(1, np.nan)

    def objective(self, _: Any, z: PETSc.Vec) -> float:
        """Return half the sum of squares, or infinity if a cell is inverted."""
        if not anywhere(self._comm, not np.array_equal(self._at, z.array_r)):
            return self._value
        self._at, self._value = z.array_r.copy(), np.inf
        movement = self._movement
        home, nodes = movement.vertices.home, movement.nodes
        self._x = movement.vertices.project(home + self._at.reshape(home.shape))
        self._places = movement.places(self._x - home)
        self._moves = by_cell(nodes.space, self._places - nodes.home)
        x = movement.old + self._moves
        self._F = np.einsum("cni,cqnk->cqik", x, self._corners)
        if anywhere(self._comm, ~(determinant(self._F) > 0)):
            return np.inf
        self._J = _jacobians(self._gradients, x)
        self._m = self._density(self._values @ x) ** self._power
        self._measure = determinant(self._J) * self._weights / self._volumes[:, None]
        q = (self._measure * self._m).sum(axis=1)
        sizes = abs(self._volumes)
        self._mean = total(self._comm, q * sizes) / total(self._comm, sizes)
        self._q = q / self._mean
        self._cuts, self._cut_gradients = (_CUT * part for part in movement.cuts(x))
        self._value = 0.5 * (
            total(self._comm, self._q + 1 / self._q - 2)
            + self._shape * total(self._comm, _distortion(self._F) ** 2)
            + self._anchor * total(self._comm, self._moves**2)
            + total(self._comm, self._cuts**2)
        )
        return self._value

    def gradient(self, _: Any, z: PETSc.Vec, out: PETSc.Vec) -> None:
        """Assemble the gradient along the free directions, and the matrix with it."""
        self.objective(None, z)
        (count, n, d), F, q = self._moves.shape, self._F, self._q
        # The mass changes by ∫ div(m v) when the cell moves by v.
        slope = np.einsum("qjp,cp->cqj", self._fit_gradient, self._m)
        flux = slope[..., None] * self._values[:, None]
        flux += self._m[..., None, None] * self._gradients
        flux *= self._measure[..., None, None] / self._mean
        mass = (flux.swapaxes(2, 3) @ np.linalg.inv(self._J)).sum(axis=1)
        mass *= ((q**-0.5 + q**-1.5) / 2)[:, None, None]
        # A complex step gives the derivative to round-off.
        steps = 1e-30j * np.eye(d * d).reshape(d, d, d, d)
        by_F = np.array([[_distortion(F + s).imag for s in row] for row in steps])
        shape = 1e30 * np.einsum("ikcqr,cqnk->cqrni", by_F, self._corners)
        root, anchor = np.sqrt(self._shape), np.sqrt(self._anchor)
        size, terms = n * d, F.shape[1] * d * d
        residual = np.hstack(
            [
                (q**0.5 - q**-0.5)[:, None],
                root * _distortion(F).reshape(count, terms),
                anchor * self._moves.reshape(count, size),
                self._cuts,
            ]
        )
        jacobian = np.hstack(
            [
                mass.reshape(count, 1, size),
                root * shape.reshape(count, terms, size),
                np.broadcast_to(anchor * np.eye(size), (count, size, size)),
                self._cut_gradients.reshape(*self._cuts.shape, size),
            ]
        )
        stiffness = (jacobian**2).sum(axis=(1, 2))[:, None, None]
        vertices, table = self._movement.vertices, self._movement.table
        T = _constrained_derivative(vertices, self._x, np.eye(table.shape[1]))
        jacobian = jacobian @ (
            _constrained_derivative(self._movement.nodes, self._places, table) @ T
        )
        # The directions in which a vertex may not move drop out of the step.
        constraint = stiffness * (np.eye(T.shape[1]) - T)
        blocks = jacobian.swapaxes(1, 2) @ jacobian + constraint
        self.matrix.setValuesCOO(blocks.ravel())
        out.zeroEntries()
        out.setValues(self._rows, np.einsum("cr,crn->cn", residual, jacobian), True)
        out.assemble()

    def test(self, snes: PETSc.SNES, step: int, _: Any) -> int:
        """Keep the iterate, and stop once two steps gain almost nothing."""
        z = snes.getSolution()
        self._history.append(value := self.objective(None, z))
        self.best = self._x - self._movement.vertices.home
        z.array[:] = self._at = self.best.ravel()
        reasons = PETSc.SNES.ConvergedReason
        if self._history[-3] - value <= self._tolerance * value or value < _PERFECT:
            return reasons.CONVERGED_FNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if step >= snes.max_it else reasons.ITERATING


def _constrained_derivative(
    sliding: NodeConstraints, x: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Return the derivative of each cell's constrained nodes by its vertices."""
    free = by_cell(sliding.space, sliding.tangent_projectors(x))
    derivative = np.einsum("cnij,nm->cnimj", free, table)
    return derivative.reshape(len(free), *np.multiply(table.shape, x.shape[1]))


def _jacobians(gradients: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    return np.einsum("qjn,cni->cqij", gradients, vertices)


def _distortion(F: np.ndarray) -> np.ndarray:
    """Return entries whose squares sum to about half a long cell's aspect ratio²."""
    d = F.shape[-1]
    C = F.swapaxes(-1, -2) @ F
    trace = np.trace(C, axis1=-2, axis2=-1)[..., None, None]
    scale = np.sqrt(F.shape[1]) * determinant(F)[..., None, None] ** (2 / d)
    return ((C - trace / d * np.eye(d)) / scale).reshape(*F.shape[:2], d * d)

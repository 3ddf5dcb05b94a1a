"""Steps of a linear equation in the weak form, by back-substitution alone.

For one value of the data, the residual at z₀ + z is

    R₀ + K z − shift B (z₀ + z − history),

where z₀ has the Dirichlet data and is zero elsewhere. So a step needs no element
loop, and only a new shift needs new factors. Obstacles make this a linear
complementarity problem, which the primal–dual active set method solves.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...elements.assembly import Assembler
from ...problems.data.parameters import PRESENT, Parameters
from ...schemes.galerkin.weak.discretisation import WeakIterate
from ...schemes.galerkin.weak.scheme import WeakScheme
from ...schemes.scheme import Result, Scheme
from ...solvers.defaults import DIRECT_IS_FASTER
from ...support.parallel import anywhere, largest
from .formulas import Derivative

# A factorisation that serves few solves, as while the contact set moves, pays only up
# to so many unknowns, except in 1D.
_SMALL = 2500
# The active set of an M-matrix never cycles. This one may, and after so many sets
# Newton's method takes over.
_MOST_SETS = 30
# Two matrices are the same if their signatures agree to this part, as after round-off.
_UNCHANGED = 1e-11
# A control that has stood for so many steps may well go on to repay a factorisation.
_STANDING = 3
# A solve has failed if it leaves this part of the loads, as without pivots it may.
_UNSOLVED = 1e-6
# u passes an obstacle only by more than this part of its size, which is round-off.
_ROUND_OFF = 1e-13


def serves(scheme: Scheme) -> bool:
    """Return whether a scheme's linear steps may be taken here, and not by SNES."""
    equation, choices = scheme.model.equation, scheme.choices
    if type(scheme) is not WeakScheme:
        return False
    if equation.coupled_by or (choices.chosen and not choices.few_solves):
        return False
    structure = scheme.form.structure
    often = (equation.obstacles or choices.few_solves) and structure.d > 1
    return structure.dofs <= (_SMALL if often else DIRECT_IS_FASTER[structure.d])


def _signature(at: WeakIterate) -> np.ndarray:
    # B reads γ, and K only its products with the coefficients.
    return np.append(at.signature(), at.weights[:, 0])


def _is_same(comm: MPI.Comm, new: np.ndarray, old: np.ndarray) -> bool:
    same = new.shape == old.shape and (abs(new - old) <= _UNCHANGED * abs(old)).all()
    return not anywhere(comm, not same)


class LinearSystem:
    """K, B and R₀ of a `scheme`, with the factors of K − shift B; collective."""

    def __init__(self, scheme: WeakScheme) -> None:
        self.scheme = scheme
        self._assembler: Assembler = scheme.form.assembler()
        self._comm = comm = scheme.elements.comm
        self._K = self._assembler.allocate("aij" if scheme.form.obstacles else "baij")
        self._B = PETSc.Mat().createAIJ(self._K.getSizes(), comm=comm)
        self._x, self._b = self._K.createVecs()
        # K − shift B; and the same with the identity in the rows on an obstacle.
        self._shifted = self._free = self._K
        self._pc = PETSc.PC().create(comm)
        self._pc.setType("lu")
        # On one rank, PETSc's own factors are several times faster to apply.
        self._pc.setFactorSolverType("petsc" if comm.size == 1 else "mumps")
        self._signature, self._shift = np.empty(0), math.nan
        self._fixed: np.ndarray | None = None

    def update(self, at: WeakIterate, step: Derivative | None = None) -> None:
        """Take these equations, less the ∂u/∂t of any `step` that they are for."""
        form, self._z0 = at.discretisation, at.z
        self._given, self._obstacles = form.boundary.nodes, form.obstacles
        self._assembler.vector(at, self._b)
        self._loads = -self._b.array_r.reshape(at.z.shape)
        if not _is_same(self._comm, signature := _signature(at), self._signature):
            self._signature, self._shift = signature, math.nan
            self._assembler.matrix(at, self._K)
            self._assemble_history(at)
            self._own_shift = step.shift if step else 0.0
        if step:
            self._loads -= self._loads_of(step.shift * (step.history - at.z[:, :1]))

    def _assemble_history(self, at: WeakIterate) -> None:
        """Fill B, which is ∂R/∂N for an N in the space of u."""
        V, size, B = at.elements.V, 1 + at.elements.d, self._B
        columns = size * V.dof_dset.lgmap.indices
        # PETSc skips a negative row.
        rows = np.where(at.discretisation.boundary.dirichlet_mask, -1, columns)
        if B.isAssembled():
            B.zeroEntries()
        for source in at.sources():
            region = source.region
            loads = source.loads(np.zeros((len(region.measure), size, size)))[..., 0]
            tested = region.tested(V, region.measure[:, None] * loads)
            local = tested.swapaxes(1, 2) @ region.tables(V)[:, :, 0]
            nodes = region.basis(V)[1]
            entries = local.reshape(len(nodes), nodes.shape[1] ** 2)
            B.setValuesRCV(rows[nodes], columns[nodes], entries, addv=True)
        B.assemble()

    def _set_shift(self, shift: float) -> None:
        if self._shifted is self._K:
            self._shifted = self._free = self._K.duplicate()
            if self._obstacles:
                self._free = self._K.duplicate()
                self._free.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._pc.setOperators(self._free)
        self._K.copy(self._shifted, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._shifted.axpy(
            self._own_shift - shift, self._B, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        )
        self._shifted.getDiagonal(self._b)
        self._diagonal = abs(self._b.array_r[:: self._z0.shape[1]])
        self._shift, self._fixed, self._checked = shift, None, False

    def _loads_of(self, source: np.ndarray) -> np.ndarray:
        """Return the loads that a source in N makes."""
        self._x.array[:: self._z0.shape[1]] = source[:, 0]
        return -self._times(self._B)

    def _solved(self, loads: np.ndarray) -> np.ndarray:
        self._b.array[:] = loads.ravel()
        self._pc.apply(self._b, self._x)
        return self._x.array_r.reshape(loads.shape).copy()

    def _times(self, A: PETSc.Mat) -> np.ndarray:
        """Return a matrix times the last solution."""
        A.mult(self._x, self._b)
        return self._b.array_r.reshape(self._loads.shape)

    def solve(
        self, shift: float, history: np.ndarray, guess: np.ndarray
    ) -> np.ndarray | None:
        """Return the z of a step, given a guess of it; None if that fails."""
        if shift != self._shift:
            self._set_shift(shift)
        loads = self._loads + self._loads_of(shift * (history - self._z0[:, :1]))
        if self._obstacles:
            return self._within_obstacles(loads, guess - self._z0)
        z = self._solved(loads)
        if not self._checked:
            left = largest(self._comm, abs(self._times(self._shifted) - loads))
            if not left <= _UNSOLVED * largest(self._comm, abs(loads)):
                return None
            self._checked = True
        return self._z0 + z

    def _within_obstacles(self, loads: np.ndarray, z: np.ndarray) -> np.ndarray | None:
        assert self._obstacles
        lower, upper = self._obstacles.values.T
        u, self._x.array[:] = z[:, 0], z.ravel()
        slack = _ROUND_OFF * largest(self._comm, abs(u))
        side = (u >= upper).astype(int) - (u <= lower)
        # Nodes leave the set only one after another, but join it all at once. So those
        # start free that merely touch, as an option's do far out of the money.
        residual = (self._times(self._shifted) - loads)[:, 0]
        side *= side * residual < -slack * self._diagonal
        for _ in range(_MOST_SETS):
            side[self._given] = 0
            self._fix(fixed := side != 0)
            rows = loads.copy()
            rows[fixed, 0] = np.where(side < 0, lower, upper)[fixed]
            z = self._solved(rows)
            u, residual = z[:, 0], (self._times(self._shifted) - loads)[:, 0]
            # A node leaves an obstacle that pulls on it, and meets one that it passes.
            passed = (u > upper + slack).astype(int) - (u < lower - slack)
            pulled = side * residual > slack * self._diagonal
            new = np.where(fixed, side * ~pulled, passed)
            new[self._given] = 0
            if not anywhere(self._comm, new != side):
                z += self._z0
                z[:, 0] = np.clip(z[:, 0], lower, upper)
                return None if anywhere(self._comm, ~np.isfinite(z)) else z
            side = new
        return None

    def _fix(self, fixed: np.ndarray) -> None:
        """Put the identity in these rows of u."""
        size = self._loads.shape[1]
        if not anywhere(self._comm, self._fixed is None or fixed != self._fixed):
            return
        self._shifted.copy(self._free, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        rows = self._K.getOwnershipRange()[0] + size * np.flatnonzero(fixed)
        self._free.zeroRows(rows.astype(PETSc.IntType))
        self._fixed = fixed

    def response(self, source: np.ndarray) -> np.ndarray:
        """Return the change of the last u that a change of shift × history makes."""
        loads = self._loads_of(source)
        if self._obstacles:
            loads[self._fixed, 0] = 0
        return self._solved(loads)[:, :1]


class FrozenPolicy:
    """While the best control stands still, the steps of an HJB equation are linear.

    Every method is collective.

    Attributes
    ----------
    system
        The `LinearSystem` of the last step, once the control has stood for long enough.
    """

    def __init__(self, same_data: Callable[[Parameters, Parameters], bool]) -> None:
        self.system: LinearSystem | None = None
        self._same_data, self._parameters, self._shift = same_data, PRESENT, math.nan
        self._signature, self._stood = np.empty(0), 0

    def serves(self, parameters: Parameters, shift: float) -> bool:
        """Return whether a step has the `system`'s data; its weights read the shift."""
        has_one = self.system is not None and shift == self._shift
        return has_one and self._same_data(parameters, self._parameters)

    def note(self, result: Result, parameters: Parameters, step: Derivative) -> None:
        """Take note of a step of Newton's."""
        at, scheme = getattr(result, "at", None), result.scheme
        same_data = self._same_data(parameters, self._parameters)
        self.system, self._parameters = None, parameters
        if not (
            same_data and isinstance(at, WeakIterate) and isinstance(scheme, WeakScheme)
        ):
            return
        if at.bounds or not serves(scheme) or any(s and s.source for s in at.sides):
            return
        old, self._signature = self._signature, _signature(at)
        stands = _is_same(at.elements.comm, self._signature, old)
        self._stood = self._stood + 1 if stands else 0
        if self._stood >= _STANDING and scheme.noise_dominates(at.z):
            self._at, self._shift = at, step.shift
            self.system, self._stood = LinearSystem(scheme), 0
            self.system.update(at, step)

    def holds(self, z: np.ndarray) -> bool:
        """Return whether the `system` is the equation's own at its solution z."""
        old, new = self._at.linearised, self._at.moved(z).linearised
        N, comm = old.evaluated_at(new.state).tangent[:, 0], old.elements.comm
        size = largest(comm, abs(new.state[:, 0]) * self._shift + abs(N))
        gap = largest(comm, abs(new.tangent[:, 0] - N))
        same = _is_same(comm, new.tangent[:, 1:], old.tangent[:, 1:])
        return same and gap <= _UNCHANGED * size

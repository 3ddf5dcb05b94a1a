"""Ways to give SNES its vector and matrix: the element loops, and Firedrake."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..elements.forms import FrozenForms
from ..support.compat.names import KeptMatrixSolver, UntapedProblem
from .bare_matrix import NEAR
from .callbacks import Callbacks
from .choices import Choices, prefixes
from .discrete import Assembly, Layout, Linearisation, Structure
from .elimination import Elimination, MatrixFree
from .multigrid import Levels
from .options import ELIMINATE, needs_a_form, splits
from .rediscretised import Rediscretised, rebuilding_option


class Backend(ABC):
    """One SNES. It is made and used with its options in PETSc's database; collective.

    Attributes
    ----------
    has_matrix
        Whether a matrix has been assembled.
    """

    snes: PETSc.SNES
    layout: Layout
    _callbacks: Callbacks

    def __init__(self, structure: Structure, options: Mapping[str, Any]) -> None:
        self._structure, self.has_matrix = structure, False
        self._has_multigrid = bool(prefixes(options, "mg"))
        self._levels: Levels | None = None
        self._has_precheck = False

    def _connect(self) -> None:
        self.snes.setConvergenceTest(
            lambda _, i, norms: self._callbacks.test(i, norms[2])
        )
        self.snes.setUpdate(lambda *_: self._callbacks.before_step())

    def solve(self, start: Linearisation, callbacks: Callbacks) -> PETSc.Vec:
        """Iterate, and return the last iterate."""
        self._callbacks = callbacks
        if callbacks.rules.step_factor and not self._has_precheck:
            self._has_precheck = True
            self.snes.setLineSearchPreCheck(
                lambda X, Y: self._callbacks.step_factor(X, Y)
            )
        try:
            return self._solve(start)
        finally:
            del self._callbacks

    def _before_residual(self, X: PETSc.Vec) -> Any:
        if self._callbacks.rules.minimises:
            # Firedrake clears the objective at the start of each solve.
            self.snes.setObjective(lambda _, Y: self._callbacks.objective(Y))
        return self._callbacks.iteration.move(X)

    def _after_matrix(self) -> None:
        self.has_matrix = True
        if self._has_multigrid and self._levels is None:
            ksp = self.snes.getKSP()
            ksp.setOperators(*self.snes.getJacobian()[:2])
            self._levels = Levels(ksp.getPC(), self._structure)
        if self._levels:
            self._levels.update(self._callbacks.iteration.at)

    @abstractmethod
    def _solve(self, start: Linearisation) -> PETSc.Vec: ...

    @abstractmethod
    def invalidate_jacobian(self) -> None:
        """Have the matrix assembled at the next step."""

    def release(self) -> None:
        """Free PETSc's objects now; Python's collector does not see their size."""
        if self._levels:
            self._levels.release()
        self.snes.destroy()


def forget_pattern(ksp: PETSc.KSP) -> None:
    """Tell a solver of its matrix's new pattern, which in parallel it cannot see."""
    if ksp.comm.size > 1:
        ksp.reset()
        # A field split that is only reset does not define its fields again.
        (pc := ksp.getPC()).setType("none")
        pc.setFromOptions()


class LoopBackend(Backend):
    """A plain SNES whose matrix the element loops assemble, or only apply."""

    def __init__(
        self,
        structure: Structure,
        assembler: Assembly,
        options: Mapping[str, Any],
        choices: Choices,
    ) -> None:
        super().__init__(structure, options)
        self.layout, self._assembler = Layout(structure.components), assembler
        self._matrix_free: MatrixFree | None = None
        # A Markov chain's far entries are few, so its whole matrix is assembled.
        if ELIMINATE in options or (NEAR in options and not structure.moves):
            self._matrix_free = MatrixFree(cast(Any, assembler), self.layout)
            sizes = structure.components * structure.V.node_set.size, structure.dofs
            self._matrix = PETSc.Mat().createPython(
                (sizes, sizes), self._matrix_free, structure.mesh.comm
            )
            self._matrix.setUp()
        else:
            self._matrix = assembler.allocate(options["mat_type"])
        self._matrix.setOptionsPrefix(choices.prefix)
        self._X, F = self._matrix.createVecs()
        self._assembled = False
        self._preconditioner: Rediscretised | Elimination | None = None
        self.snes = PETSc.SNES().create(structure.mesh.comm)
        self.snes.setFunction(self._residual, F)
        self._near_matrix = assembler.allocate("aij") if NEAR in options else None
        self.snes.setJacobian(self._jacobian, self._matrix, self._near_matrix)
        self.snes.setOptionsPrefix(choices.prefix)
        self.snes.setFromOptions()
        self._connect()

    def precondition_by(self, preconditioner: Rediscretised | Elimination) -> None:
        """Use a Python preconditioner in place of the one that the options name."""
        self._preconditioner, self._has_multigrid = preconditioner, False
        pc = self.snes.getKSP().getPC()
        pc.setType("none")
        pc.setType("python")
        pc.setPythonContext(preconditioner)

    def _solve(self, start: Linearisation) -> PETSc.Vec:
        if start.bounds:
            ends = (self.layout.fill(self._X.duplicate(), end) for end in start.bounds)
            self.snes.setVariableBounds(*ends)
        self.snes.setObjective(None)
        self.snes.solve(None, self.layout.fill(self._X, start.z))
        PETSc.garbage_cleanup(self._structure.mesh.comm)
        return self._X

    def _residual(self, snes: PETSc.SNES, X: PETSc.Vec, F: PETSc.Vec) -> None:
        self._assembler.vector(self._before_residual(X), F)

    def _jacobian(
        self, snes: PETSc.SNES, X: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat
    ) -> None:
        if not self._assembled:
            self._assembled = True
            at: Any = self._callbacks.iteration.at
            if self._matrix_free:
                self._matrix_free.at = at
                self._matrix.assemble()
            else:
                self._assembler.matrix(at, self._matrix)
            if self._near_matrix:
                self._assembler.matrix(at, self._near_matrix, whole=False)  # type: ignore[call-arg]
            if self._structure.regimes:
                forget_pattern(snes.getKSP())
            self._after_matrix()
            if self._preconditioner:
                self._preconditioner.update(at)
        if J != P and not self._near_matrix:
            # This sets the base point of the finite differences of `snes_mf_operator`.
            J.assemble()

    def invalidate_jacobian(self) -> None:
        """Have the matrix assembled at the next step."""
        self._assembled = False

    def release(self) -> None:
        """Free PETSc's objects now."""
        for matrix in filter(None, (self._matrix, self._near_matrix)):
            matrix.destroy()
        self._matrix_free = None
        super().release()


class EliminationBackend(LoopBackend):
    """A plain SNES on the weak form's matrix, of which only blocks are assembled."""

    def __init__(
        self,
        structure: Structure,
        assembler: Any,
        options: Mapping[str, Any],
        choices: Choices,
    ) -> None:
        super().__init__(structure, assembler, options, choices)
        self._elimination = Elimination(
            assembler, structure.components, choices.prefix, self._inactive_set
        )
        self.precondition_by(self._elimination)

    def _inactive_set(self) -> np.ndarray | slice:
        if not self._structure.bounded:
            return slice(None)
        return self.snes.getVIInactiveSet().indices - self._X.getOwnershipRange()[0]

    def _jacobian(
        self, snes: PETSc.SNES, X: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat
    ) -> None:
        assert self._matrix_free
        self._matrix_free.at = at = cast(Any, self._callbacks.iteration.at)
        if not self._assembled:
            self._assembled = self.has_matrix = True
            self._elimination.update(at)
        J.assemble()

    def release(self) -> None:
        """Free PETSc's objects now."""
        self._elimination.release()
        super().release()


class FormBackend(Backend):
    """Firedrake's solver, for field splits, matrix-free and Python preconditioners."""

    def __init__(
        self,
        structure: Structure,
        options: Mapping[str, Any],
        choices: Choices,
        like: Any,
    ) -> None:
        super().__init__(structure, options)
        self.layout = Layout(structure.components, splits(choices, structure))
        self._forms = forms = FrozenForms(
            like, structure.V, structure.dirichlet_mask, self.layout.split
        )
        self._solver = KeptMatrixSolver(
            UntapedProblem(forms.residual, forms.z, forms.bcs, forms.jacobian),
            options_prefix=choices.prefix,
            appctx=dict(choices.appctx),
            pre_function_callback=lambda X: forms.show(self._before_residual(X)),
            post_jacobian_callback=lambda X, J: self._after_matrix(),
        )
        self.snes = self._solver.snes
        self._connect()

    def _solve(self, start: Linearisation) -> PETSc.Vec:
        forms = self._forms
        forms.start_from(start.z)
        bounds = start.bounds and tuple(map(forms.function, start.bounds))
        try:
            self._solver.solve(bounds=bounds)
        except fd.ConvergenceError:
            pass
        with forms.z.dat.vec_ro as X:
            return X.copy()

    def invalidate_jacobian(self) -> None:
        """Have the matrix assembled at the next step."""
        self._solver.invalidate_jacobian()

    def release(self) -> None:
        """Free PETSc's objects now."""
        self._solver.release()
        self._forms.release()
        super().release()


def backend_for(
    structure: Structure,
    assembler: Assembly,
    options: Mapping[str, Any],
    choices: Choices,
    like: Linearisation,
) -> Backend:
    """Return the cheaper backend that serves the options."""
    if ELIMINATE in options:
        return EliminationBackend(structure, assembler, options, choices)
    if rebuilding_option(options):
        backend = LoopBackend(
            structure, assembler, {**options, "mat_type": "aij"}, choices
        )
        backend.precondition_by(
            Rediscretised(structure, choices, like, splits(choices, structure))
        )
        return backend
    if needs_a_form(choices, structure, options):
        return FormBackend(structure, options, choices, like)
    return LoopBackend(structure, assembler, options, choices)

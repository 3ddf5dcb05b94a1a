"""Ways to give SNES its vector and matrix: the element loops, and Firedrake."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..elements.forms import FrozenForms
from ..support.compat.names import KeptMatrixSolver, UntapedProblem
from .bare_matrix import NEAR
from .choices import Choices
from .discrete import Assembly, Layout, Linearisation, Structure
from .elimination import Elimination, MatrixFree
from .multigrid import Levels
from .options import ELIMINATE, needs_a_form, splits
from .rediscretised import Rediscretised, rebuilding_option
from .rules import Iteration


class Course(Protocol):
    """What a backend calls during a run."""

    iteration: Iteration
    minimises: bool
    stretches: bool

    def objective(self, X: PETSc.Vec) -> float:
        """Return what the line search lowers, if the course `minimises`."""

    def test(self, step: int, norm: float) -> int:
        """Return the reason to stop at the iterate that was last evaluated."""

    def before_step(self) -> None:
        """Prepare the equations of the next step."""

    def stretch(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Change the step's length, and return whether it did."""


class Backend(ABC):
    """One SNES. It is made and used with its options in PETSc's database; collective.

    Attributes
    ----------
    has_matrix
        Whether a matrix has been assembled.
    """

    snes: PETSc.SNES
    layout: Layout
    _course: Course

    def __init__(self, structure: Structure, options: Mapping[str, Any]) -> None:
        self._structure, self.has_matrix = structure, False
        self._has_multigrid = any(
            key.endswith("pc_type") and value == "mg" for key, value in options.items()
        )
        self._levels: Levels | None = None
        self._stretches = False

    def _connect(self) -> None:
        self.snes.setConvergenceTest(lambda _, i, norms: self._course.test(i, norms[2]))
        self.snes.setUpdate(lambda *_: self._course.before_step())

    def solve(self, start: Linearisation, course: Course) -> PETSc.Vec:
        """Iterate, and return the last iterate."""
        self._course = course
        if course.stretches and not self._stretches:
            self._stretches = True
            self.snes.setLineSearchPreCheck(lambda X, Y: self._course.stretch(X, Y))
        try:
            return self._solve(start)
        finally:
            del self._course

    def _before_residual(self, X: PETSc.Vec) -> Any:
        if self._course.minimises:
            # Firedrake clears the objective at the start of each solve.
            self.snes.setObjective(lambda _, Y: self._course.objective(Y))
        return self._course.iteration.move(X)

    def _after_matrix(self) -> None:
        self.has_matrix = True
        if self._has_multigrid and self._levels is None:
            ksp = self.snes.getKSP()
            ksp.setOperators(*self.snes.getJacobian()[:2])
            self._levels = Levels(ksp.getPC(), self._structure)
        if self._levels:
            self._levels.update(self._course.iteration.at)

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


class Loops(Backend):
    """A plain SNES on one matrix, which is assembled or else only applied."""

    def __init__(
        self,
        structure: Structure,
        assembler: Assembly,
        options: Mapping[str, Any],
        choices: Choices,
    ) -> None:
        super().__init__(structure, options)
        self.layout, self._assembler = Layout(structure.components), assembler
        self._action: MatrixFree | None = None
        # A chain's whole matrix is hardly larger than its near one.
        if ELIMINATE in options or (NEAR in options and not structure.moves):
            self._action = MatrixFree(cast(Any, assembler), self.layout)
            sizes = structure.components * structure.V.node_set.size, structure.dofs
            self._matrix = PETSc.Mat().createPython(
                (sizes, sizes), self._action, structure.mesh.comm
            )
            self._matrix.setUp()
        else:
            self._matrix = assembler.allocate(options["mat_type"])
        self._matrix.setOptionsPrefix(choices.prefix)
        self._X, F = self._matrix.createVecs()
        self._assembled = False
        self._context: Rediscretised | Elimination | None = None
        self.snes = PETSc.SNES().create(structure.mesh.comm)
        self.snes.setFunction(self._residual, F)
        self._near = assembler.allocate("aij") if NEAR in options else None
        self.snes.setJacobian(self._jacobian, self._matrix, self._near)
        self.snes.setOptionsPrefix(choices.prefix)
        self.snes.setFromOptions()
        self._connect()

    def precondition_by(self, context: Rediscretised | Elimination) -> None:
        """Put this in place of the preconditioner that the options name."""
        self._context, self._has_multigrid = context, False
        pc = self.snes.getKSP().getPC()
        pc.setType("none")
        pc.setType("python")
        pc.setPythonContext(context)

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
            at: Any = self._course.iteration.at
            if self._action:
                self._action.at = at
                self._matrix.assemble()
            else:
                self._assembler.matrix(at, self._matrix)
            if self._near:
                self._assembler.matrix(at, self._near, whole=False)  # type: ignore[call-arg]
            if self._structure.regimes and self._structure.mesh.comm.size > 1:
                # PETSc does not notice when a parallel matrix is given a new pattern.
                snes.getKSP().reset()
                # A field split that is only reset does not define its fields again.
                (pc := snes.getKSP().getPC()).setType("none")
                pc.setFromOptions()
            self._after_matrix()
            if self._context:
                self._context.show(at)
        if J != P and not self._near:
            # That gives `snes_mf_operator` the iterate to take its differences at.
            J.assemble()

    def invalidate_jacobian(self) -> None:
        """Have the matrix assembled at the next step."""
        self._assembled = False

    def release(self) -> None:
        """Free PETSc's objects now."""
        for matrix in filter(None, (self._matrix, self._near)):
            matrix.destroy()
        self._action = None
        super().release()


class Eliminating(Loops):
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
            assembler, structure.components, choices.prefix, self._free
        )
        self.precondition_by(self._elimination)

    def _free(self) -> np.ndarray | slice:
        if not self._structure.bounded:
            return slice(None)
        return self.snes.getVIInactiveSet().indices - self._X.getOwnershipRange()[0]

    def _jacobian(
        self, snes: PETSc.SNES, X: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat
    ) -> None:
        assert self._action
        self._action.at = at = cast(Any, self._course.iteration.at)
        if not self._assembled:
            self._assembled = self.has_matrix = True
            self._elimination.show(at)
        J.assemble()

    def release(self) -> None:
        """Free PETSc's objects now."""
        self._elimination.release()
        super().release()


class Forms(Backend):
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
        return Eliminating(structure, assembler, options, choices)
    if rebuilding_option(options):
        backend = Loops(structure, assembler, {**options, "mat_type": "aij"}, choices)
        backend.precondition_by(
            Rediscretised(structure, choices, like, splits(choices, structure))
        )
        return backend
    if needs_a_form(choices, structure, options):
        return Forms(structure, options, choices, like)
    return Loops(structure, assembler, options, choices)

"""Every use of a private name of Firedrake, PyOP2 or UFL."""

import ctypes
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import get_petscvariables
from pyop2 import compilation, op2
from ufl.core.expr import Expr
from ufl.mathfunctions import MathFunction

_LOCATORS: dict[Any, dict[float, Any]] = {}


def operator_name(expression: Expr) -> str:
    """Return the name of a UFL operator, such as "sum" or "max_value"."""
    return expression._ufl_handler_name_


def share_locator(mesh: fd.MeshGeometry) -> None:
    """Let a mesh use the point locator of an earlier one like it; collective.

    Firedrake would generate and compile the same code again, under other names.
    """
    if not mesh.extruded:
        shared = _LOCATORS.setdefault(mesh.coordinates.ufl_element(), {})
        if not mesh.comm.allreduce(mesh.tolerance in shared, MPI.LAND):
            shared.pop(mesh.tolerance, None)
        mesh._c_locator_cache = shared


def spare_layout_vector(nodes: op2.DataSet) -> None:
    """Keep PyOP2 from filling a whole vector only to describe a large Dat's layout."""
    if "layout_vec" not in vars(nodes):
        # Pages that are never written take no memory.
        nodes.layout_vec = PETSc.Vec().createWithArray(
            np.empty(nodes.size * nodes.cdim), bsize=nodes.cdim, comm=nodes.comm
        )


class UntapedProblem(fd.NonlinearVariationalProblem):
    """Skips the adjoint form, which Firedrake derives at once in case of a tape."""

    def __init__(self, *arguments: Any) -> None:
        inspect.unwrap(fd.NonlinearVariationalProblem.__init__)(self, *arguments)


class KeptMatrixSolver(fd.NonlinearVariationalSolver):
    """Assembles its matrix once, and again only after `invalidate_jacobian`.

    Firedrake offers this for linear problems alone.
    """

    # Its options are those in PETSc's database when it is made and used, and no others.
    DEFAULT_SNES_PARAMETERS: Any = {}
    DEFAULT_KSP_PARAMETERS: Any = {}

    def __init__(self, problem: fd.NonlinearVariationalProblem, **options: Any) -> None:
        problem._constant_jacobian = True
        super().__init__(problem, **options)
        self.parameters: dict[str, Any] = {}

    def release(self) -> None:
        """Free the matrix now, and break the cycles that would keep the forms."""
        self.snes.getJacobian()[0].destroy()
        del self._ctx._assembler_jac, self._ctx._problem, self._ctx

    def invalidate_jacobian(self) -> None:
        """Have the matrix assembled at the next step."""
        self._ctx._jacobian_assembled = False


def with_operands(expression: Expr, operands: list[Expr]) -> Expr:
    """Return a UFL operator applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)


class StepFunction(MathFunction):
    """A scalar function that reads a table, and whose derivative is zero.

    UFL passes it through its algorithms; only the library's kernels can evaluate it.
    """

    __slots__ = ("kind", "table")

    def __init__(self, kind: str, table: Any, argument: Expr) -> None:
        # Firedrake's form compiler shows this name when it meets one.
        super().__init__("from_grid_is_for_lsgr_fd_coefficients_only", argument)
        self.kind, self.table = kind, table

    def derivative(self) -> Expr:
        """Return the derivative by the argument."""
        return fd.zero()

    def _ufl_expr_reconstruct_(self, argument: Expr) -> Expr:
        return StepFunction(self.kind, self.table, argument)

    def _ufl_compute_hash_(self) -> int:
        return hash((self.kind, id(self.table), *map(hash, self.ufl_operands)))


def compiled(code: str, flags: tuple[str, ...]) -> ctypes.CDLL:
    """Return C code as a library, by way of PyOP2's disk cache; not collective.

    `pyop2.compilation.load` would run the compiler twice to identify it, each time.
    """
    compiler = (compilation._compiler or _sniffed())(flags, ("-lm",))
    return ctypes.CDLL(compilation.make_so(compiler, code, "c", fd.COMM_SELF))


@cache
def _sniffed() -> Callable[..., Any]:
    return compilation.sniff_compiler(get_petscvariables()["CC"], fd.COMM_SELF)


class ClosureOnly:
    """A DMPlex for ngsPETSc, which finds a cell's vertices among all its neighbours.

    Giving it the cell's closure instead is ten times faster on tetrahedra.
    """

    def __init__(self, plex: PETSc.DMPlex) -> None:
        self._plex = plex

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plex, name)

    def getAdjacency(self, point: int) -> list[int]:
        """Return the point's closure."""
        return self._plex.getTransitiveClosure(point)[0].tolist()


class _ConstantDerivative(np.ndarray):
    """Has a Constant's shape; the block of `Constant.assign` wants it flat."""

    @staticmethod
    def _ad_to_list(values: np.ndarray) -> list[float]:
        return np.ravel(values).tolist()


def constant_derivative(values: np.ndarray) -> np.ndarray:
    """Return a derivative by a Constant, as pyadjoint's tape holds it."""
    return np.array(values).view(_ConstantDerivative)


@cache
def let_constants_be_controls() -> None:
    """Give Constant the two methods that `minimize` calls and Firedrake lacks."""

    def assign_numpy(c: fd.Constant, values: np.ndarray, start: int) -> tuple[Any, int]:
        end = start + c.dat.cdim
        c.dat.data[...] = np.reshape(values[start:end], c.dat.data_ro.shape)
        return c, end

    def convert_riesz(c: fd.Constant, value: Any, riesz_map: Any = None) -> fd.Constant:
        values = value.values() if isinstance(value, fd.Constant) else value
        return fd.Constant(np.reshape(values, c.ufl_shape))

    fd.Constant._ad_assign_numpy = staticmethod(assign_numpy)
    fd.Constant._ad_convert_riesz = convert_riesz


def depend_on_coordinates(block: Any, mesh: fd.MeshGeometry) -> None:
    """Add a mesh and its coordinates to a block, with no further block on the tape."""
    block.add_dependency(mesh, no_duplicates=True)
    coordinates = mesh.coordinates
    floating, coordinates._ad_floating_active = coordinates._ad_floating_active, False
    block.add_dependency(coordinates, no_duplicates=True)
    coordinates._ad_floating_active = floating

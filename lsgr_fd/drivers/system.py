"""The least-squares system as UFL, in a user's own Function."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import Function
from pyadjoint import no_annotations, stop_annotating
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..diagnostics import warnings
from ..diagnostics.theory import reference_range
from ..elements.elements import Elements, Pair, volume_degree
from ..elements.forms import PLAIN, SymbolicIntegral, form_of
from ..elements.state import coefficients, state_of, stored_parts
from ..geometry.cells import space_of_shape
from ..geometry.fields import with_halos
from ..kernels.element import Fields
from ..kernels.equation import Evaluator, Kernels
from ..problems.base import Problem
from ..problems.control_set import ControlSet
from ..problems.data.parameters import PRESENT, Parameters
from ..problems.data.reads import data_in
from ..problems.functional import Functional
from ..results.solution import Solution, set_error
from ..schemes.galerkin.least_squares import functional as mathematics
from ..schemes.galerkin.least_squares import symbolic
from ..schemes.galerkin.least_squares.discretisation import LeastSquares
from ..schemes.galerkin.least_squares.scheme import LeastSquaresScheme, companion_of
from ..schemes.model import Model
from ..schemes.policy import set_policy
from ..schemes.stage import Stage
from ..support import exceptions
from .arguments import check_mesh, check_problem, check_warn
from .run import Origin
from .settings import Settings

# A finite set of more controls is searched, since its form would take long to compile.
_MOST_WRITTEN = 16


class System:
    """Lakkis and Mousavi's functional as plain UFL, for Firedrake's own solvers.

    E = ‖μ (∇u − g)‖² + ‖curl g‖² + ‖γ N(x, u, p, sym Dg)‖² + w ‖h^(-1/2) B‖²

    The weights μ and γ follow z, but are not differentiated.

    Parameters
    ----------
    problem
        A problem that least squares serves: one without obstacles, ``confined``,
        ``ergodic``, targets, regimes, jumps or actions. Its coefficients may read the
        other parts of ``split(z)``.
    z
        A mixed Function. It holds the first guess, and then the solution.
    functional
        The choices in E; ``Functional()`` if omitted.
    fields
        The parts of z that are u and g: a scalar and a vector, continuous and of one
        degree.

    Attributes
    ----------
    energy : Form
        E, which is η².
    residual : Form
        The derivative of E/2 by u and g. Its rows for other parts of z are zero.
    jacobian : Form
        The Gauss–Newton matrix, with the columns of all parts of z.
    bcs : list of DirichletBC
        Those of u.
    control : Function or None
        A searched control at the quadrature points, which `update` renews.
    """

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        z: Function,
        *,
        functional: Functional | None = None,
        fields: tuple[int, int] = (0, 1),
    ) -> None:
        check_problem(problem)
        functional = Settings(functional=functional).functional
        self._problem, self._z, self._fields = problem, z, fields
        self._elements = elements = _elements_of(z, fields)
        self._model = model = Model.of(
            problem, fd.SpatialCoordinate(elements.mesh), functional
        )
        _check_equation(model, z)
        if not any(datum is z for datum in model.inputs):
            model.check(elements)
        self._form = LeastSquares(model.scaled, elements, functional)
        self._least = fd.Constant(1.0)
        self.control: Function | None = None
        self._write(self._controls())
        self.update()

    def _controls(self) -> list[Expr]:
        """Return the controls that the form chooses among."""
        equation, Q = self._form.equation, self._elements.points.space
        if not equation.controls:
            return []
        view = ControlSet(equation.controls)
        if not view.sides and len(view.grid()) <= _MOST_WRITTEN:
            return view.expressions()
        V = space_of_shape(Q.mesh(), Q.ufl_element(), view.shape)
        # An interval that is infinite, or varies, is searched as the image of another.
        self.control, self._searched = Function(V, name="control"), Function(V)
        jet = equation.jet
        N = ufl.replace(equation.residual, {jet.floor: symbolic.floor_of(equation)})
        self._search = Kernels(replace(equation, written_residual=N)).policy
        return [self._searched]

    def _write(self, controls: list[Expr]) -> None:
        """Give the integrands of a solve their data as expressions of z."""
        z, elements, θ = self._z, self._elements, [self._form.equation.theta]
        Z, h, d = z.function_space(), symbolic.cell_size(elements), elements.d
        # This shares z's values. What reads it follows z, and is not differentiated.
        twin = Function(Z, val=z.dat)
        live, held, test = map(self._fields_of, (z, twin, fd.TestFunction(Z)))
        state = state_of(live, θ)
        N, *slopes = symbolic.tangent_plane(
            self._form.equation, state[:-d], state_of(held, θ)[:-d], controls, h
        )
        # A coefficient may read z as well.
        tangent = [N, *(ufl.replace(slope, {z: twin}) for slope in slopes)]
        weights = self._weights(tangent, h)

        degree = volume_degree(elements.degree, d)
        dx = fd.dx(domain=elements.mesh, degree=degree, metadata=PLAIN)
        cells = SymbolicIntegral(mathematics.in_cells, [state, tangent, weights, θ], dx)
        sides, dirichlet = symbolic.boundary_terms(
            self._form.boundary.sides,
            self._form.functional.boundary_weight,
            h,
            "System",
        )
        self._densities = [
            (mathematics.density(stored_parts(state, N, d), weights), dx),
            *(
                (mathematics.side_density(live.u, live.g, *s.data[:2]), s.measure)
                for s in sides
            ),
        ]
        self.energy = sum(density * measure for density, measure in self._densities)
        residual = form_of([cells, *sides], live, test, 1)
        # With the slopes and the weights held, its derivative is Gauss–Newton's matrix.
        jacobian = expand_derivatives(fd.derivative(residual, z))
        self.jacobian = ufl.replace(jacobian, {twin: z})
        self.residual = ufl.replace(residual, {twin: z})
        self.bcs = [fd.DirichletBC(Z.sub(self._fields[0]), *bc) for bc in dirichlet]

    def _fields_of(self, z: Expr) -> Fields:
        u, g = (fd.split(z)[i] for i in self._fields)
        return Fields(u, ufl.grad(u), g, ufl.grad(g))

    def _weights(self, tangent: list[Expr], h: Expr) -> tuple[Expr, Expr]:
        if not self._form.functional.normalise:
            return 1, 1
        d, L = self._elements.d, fd.Constant(self._elements.cells.length)
        floor = None if self._form.equation.self_scaled else self._least
        return mathematics.cell_weights(coefficients(tangent, d), h, L, floor)

    def _pair(self) -> Pair:
        parts = [self._z.subfunctions[i] for i in self._fields]
        return self._elements.pair(self._elements.at_nodes(parts, "z"))

    @no_annotations
    def update(self, X: Any = None) -> None:
        """Renew what is not symbolic in z: a searched control, and the floor of 1/γ.

        Parameters
        ----------
        X
            A PETSc vector to copy into z first. So this serves as a solver's
            ``pre_function_callback``.
        """
        if X is not None:
            with self._z.dat.vec_wo as values:
                X.copy(values)
        elements, equation = self._elements, self._form.equation
        weighted = self._model.functional.normalise and not equation.self_scaled
        if not (self.control or weighted):
            return
        rows = with_halos(elements.V, elements.at_nodes(self._pair(), "z"))
        state = elements.state(rows, equation.theta)
        if self.control:
            search = Evaluator(equation, self._search, elements.points, elements.h)
            shape = self.control.dat.data.shape
            self.control.dat.data[:] = search(state).reshape(shape)
            self._searched.dat.data[:] = search.controls.reshape(shape)
        if weighted:
            form = self._form.bind(PRESENT)
            self._least.assign(
                form.least_scale(form.scale(form.tangent(state, Stage())))
            )

    def solution(self, *, warn: bool = True) -> Solution:
        """Return a copy of u and g as a `Solution`, with its error.

        That is the error against the problem alone, with the other parts of z as they
        are.

        Parameters
        ----------
        warn
            As in `solve`.
        """
        check_warn(warn)
        with stop_annotating():
            solution = self._solution()
            size = reference_range(solution.u)
            accuracy_warnings = (
                [*warnings.warnings_of_the_error(solution, size, _explain)]
                if warn
                else []
            )
        for message in accuracy_warnings:
            exceptions.warn(message, self._elements.comm)
        return solution

    def _solution(self) -> Solution:
        self.update()
        elements, model, pair = self._elements, self._model, self._pair()
        cell = fd.TestFunction(fd.FunctionSpace(elements.mesh, "DG", 0))
        squares = fd.assemble(
            sum(density * cell * measure for density, measure in self._densities)
        )
        solution = Solution(
            u=pair[0],
            g=pair[1],
            estimate=float(np.sqrt(elements.comm.allreduce(squares.dat.data_ro.sum()))),
            indicators=elements.by_cell(np.sqrt(squares.dat.data_ro), "indicators"),
        )
        model = model.bind(Parameters.capture(elements.comm, model.inputs))
        set_policy(solution, model.kernels, elements)
        solution._origin = Origin(self._problem, model)
        set_error(solution, companion_of(model).estimator(solution))
        return solution


def _explain(where: np.ndarray) -> tuple[str, str]:
    return (
        "z has not converged, or the mesh does not resolve u there",
        "Check that the solve converged, refine the mesh, or use lsgr.solve, which has "
        "schemes for problems outside the theory of least squares",
    )


def _elements_of(z: Any, fields: Any) -> Elements:
    """Return the spaces of u and g, or say what is wrong with z or `fields`."""
    if not isinstance(z, Function) or len(z.subfunctions) < 2:
        raise TypeError(
            f"`z` must be a mixed Function, not {z!r}. Write Function(FunctionSpace("
            'mesh, "CG", 2) * VectorFunctionSpace(mesh, "CG", 2)).'
        )
    parts = range(len(z.subfunctions))
    pair = isinstance(fields, tuple | list) and len(fields) == 2
    if not (pair and all(isinstance(i, int) and i in parts for i in fields)):
        raise ValueError(
            f"`fields` must be the numbers of u and g among z's {len(parts)} parts, "
            f"such as (0, 1), not {fields!r}."
        )
    u, g = (z.subfunctions[i] for i in fields)
    check_mesh(mesh := u.function_space().mesh().unique())
    degree = u.ufl_element().degree()
    lagrange = all(f.ufl_element().family() in ("Lagrange", "Q") for f in (u, g))
    shapes = (u.ufl_shape, g.ufl_shape) == ((), (mesh.geometric_dimension,))
    if not (lagrange and shapes and g.ufl_element().degree() == degree):
        raise ValueError(
            f"`fields` names parts of `z` in {u.ufl_element()} and {g.ufl_element()}. "
            'u must be a scalar and g a vector, both in "CG" of one degree.'
        )
    return Elements(mesh, degree)


def _check_equation(model: Model, z: Function) -> None:
    equation = model.equation
    name = (
        "OptimalTransport"
        if equation.up_to_a_constant
        else LeastSquaresScheme.refuses(equation)
    )
    if name:
        raise ValueError(
            f"System cannot state `{name}` as a functional in UFL. Use lsgr.solve."
        )
    for expression in equation.expressions:
        symbolic.check_symbolic(
            expression, z.function_space().mesh().unique(), "System"
        )
    for condition in equation.conditions:
        if condition.kind == "dirichlet" and any(
            e is z for e in data_in(condition.values)
        ):
            raise ValueError(
                "`dirichlet` reads z, which a DirichletBC cannot follow. Couple the "
                "parts through a `robin` condition."
            )

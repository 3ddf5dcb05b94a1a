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
from ..diagnostics.theory import range_of
from ..elements.elements import Elements, Pair, volume_degree
from ..geometry.cells import space_of_shape
from ..geometry.fields import with_halos
from ..kernels.equation import Evaluator, Kernels
from ..problems.base import Problem
from ..problems.control_set import ControlSet
from ..problems.data.parameters import PRESENT, Parameters
from ..problems.data.reads import data_in
from ..problems.functional import Functional
from ..results.solution import Solution, set_error
from ..schemes.least_squares import symbolic
from ..schemes.least_squares.discretisation import LeastSquares
from ..schemes.least_squares.scheme import LeastSquaresScheme, judge_of
from ..schemes.model import Model
from ..schemes.policy import optimal_control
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
        self.bcs: list[fd.DirichletBC] = []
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
        z, elements, functional = self._z, self._elements, self._model.functional
        Z, h = z.function_space(), symbolic.cell_size(elements)
        # This shares z's values, so that the weights follow them.
        twin = Function(Z, val=z.dat)
        live, held = (
            symbolic.pair_fields(*(fd.split(f)[i] for i in self._fields))
            for f in (z, twin)
        )
        scales = (
            (fd.Constant(elements.cells.length), self._least)
            if functional.normalise
            else None
        )
        recovery, curl, N = symbolic.cell_terms(
            self._form.equation, live, held, controls, h, scales
        )
        dx = fd.dx(
            domain=elements.mesh,
            degree=volume_degree(elements.degree, elements.d),
            metadata=symbolic.PLAIN,
        )
        self._terms = [(ufl.as_vector([*recovery, *curl, N]), dx)]
        for patch, ds, place in symbolic.measured(
            self._form.boundary.rim.patches, "System"
        ):
            if patch.given.kind == "dirichlet":
                self.bcs.append(
                    fd.DirichletBC(Z.sub(self._fields[0]), patch.given.values[0], place)
                )
            if functional.boundary_weight:
                weight = ufl.sqrt(functional.boundary_weight / h)
                self._terms.append((weight * symbolic.side_term(patch, live, h), ds))
        parts = enumerate(fd.TestFunctions(Z))
        test = [
            (i in self._fields) * v[at]
            for i, v in parts
            for at in np.ndindex(v.ufl_shape)
        ]

        def along(term: Expr, way: Expr) -> Expr:
            change = expand_derivatives(ufl.derivative(term, z, way))
            return ufl.replace(change, {twin: z})

        self.energy = sum(ufl.inner(t, t) * measure for t, measure in self._terms)
        self.residual = self.jacobian = 0
        for t, measure in self._terms:
            tested = along(t, ufl.as_vector(test))
            self.residual += ufl.inner(ufl.replace(t, {twin: z}), tested) * measure
            self.jacobian += ufl.inner(along(t, fd.TrialFunction(Z)), tested) * measure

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
            size = range_of(solution.u)
            doubts = (
                [*warnings.doubts_of_the_error(solution, size, _explain)]
                if warn
                else []
            )
        for message in doubts:
            exceptions.warn(message, self._elements.comm)
        return solution

    def _solution(self) -> Solution:
        self.update()
        elements, model, pair = self._elements, self._model, self._pair()
        cell = fd.TestFunction(fd.FunctionSpace(elements.mesh, "DG", 0))
        squares = fd.assemble(
            sum(ufl.inner(t, t) * cell * measure for t, measure in self._terms)
        )
        sides, θ = self._form.boundary.sides, self._form.equation.theta
        solution = Solution(
            u=pair[0],
            g=pair[1],
            estimate=float(np.sqrt(elements.comm.allreduce(squares.dat.data_ro.sum()))),
            indicators=elements.by_cell(np.sqrt(squares.dat.data_ro), "indicators"),
            control=optimal_control(model.scaled, elements, sides, pair, θ),
        )
        model, kept = (
            model.bind(Parameters.capture(elements.comm, model.inputs)),
            self._pair(),
        )
        solution._origin = Origin(self._problem, model)
        set_error(solution, lambda: judge_of(model).error_of(kept, None))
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

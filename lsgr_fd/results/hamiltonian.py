"""A control problem's Hamiltonian as data, so that a loaded solution can search it.

No table could place a switch of the control as the search does. So a file keeps A, b,
c, f and the control as a list of scalar operations, with the control set and the
boundary's conditions. It holds no code: only these operators are ever applied.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..geometry.cells import Cells, broken_family, reference_nodes, space_of_shape
from ..geometry.fields import function_of, nodal, split_derivative
from ..geometry.points import Points
from ..kernels.pointwise import deep_recursion
from ..kernels.printer import Program, Value
from ..problems.coefficients import is_uniform
from ..problems.conditions import BoundaryCondition
from ..problems.controls import Box, Finite, Interval, Players, Searchable
from ..problems.data.grid import Table
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation, equation_of
from ..problems.jet import Jet, Operator
from ..problems.linear import Linear
from ..problems.places import Part, Where
from ..support.compat.names import StepFunction

_FUNCTIONS = (
    "sqrt exp ln cos sin tan cosh sinh tanh erf acos asin atan atan2 eq ne lt le gt ge "
    "conditional max_value min_value imag"
)
_OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in _FUNCTIONS.split()},
    **{"sum": operator.add, "product": operator.mul, "division": operator.truediv},
    **{"power": operator.pow, "abs": abs},
    **{"and_condition": ufl.And, "or_condition": ufl.Or, "not_condition": ufl.Not},
    **{"bessel_j": ufl.bessel_J, "bessel_y": ufl.bessel_Y},
}


class _Operations(Program):
    """Lists the scalar operations of expressions, where a `Program` prints them.

    Attributes
    ----------
    rows
        Each is a name and its operands: numbers, or earlier rows' places as strings.
    """

    def __init__(self, equation: Equation) -> None:
        super().__init__({}, [])
        self._jet, self._parameters = equation.jet, equation.parameters
        self.rows: dict[tuple, str] = {}
        self.tables: dict[Table, int] = {}

    def of(self, expression: Expr) -> Any:
        """Return the operand of each entry, in nested lists."""
        root = expand_derivatives(expression)
        found = [self._value(root, at, {}) for at in np.ndindex(root.ufl_shape)]
        return np.array(found, object).reshape(root.ufl_shape).tolist()

    def marker(self, marker: int | str | Part) -> Any:
        """Return a boundary marker; a `Part` as a list of its test."""
        return [self.of(marker.test)] if isinstance(marker, Part) else marker

    def _apply(self, operator: str, *values: Any) -> Value:
        return self.rows.setdefault((operator, *values), str(len(self.rows)))

    def _translate(
        self, e: Expr, at: tuple[int, ...], indices: dict[int, int]
    ) -> Value:
        if not isinstance(e, StepFunction):
            return super()._translate(e, at, indices)
        table = self.tables.setdefault(e.table, len(self.tables))
        argument = self._value(e.ufl_operands[0], (), indices)
        return self._apply("table", e.kind, table, argument)

    def _leaf(self, e: Expr, at: tuple[int, ...]) -> Value:
        if e is self._jet.state or e is self._jet.alpha:
            return self._apply("state" if e is self._jet.state else "alpha", *at)
        if is_uniform(e):
            return self._apply("constant", self._parameters[e].reshape(e.ufl_shape)[at])
        if isinstance(e, ufl.classes.ConstantValue):
            return super()._leaf(e, at)
        if isinstance(e, ufl.SpatialCoordinate | ufl.FacetNormal):
            return self._apply("normal" if isinstance(e, ufl.FacetNormal) else "x", *at)
        return self._apply("field", self.fields.setdefault(e, len(self.fields)), *at)


def recorded(
    equation: Equation, u: Function, linked: Function | None
) -> tuple[dict[str, Any], list[Function]]:
    """Return a record for JSON, and the Functions that it reads; collective.

    `linked` holds the links' values, if the best control depends on them.
    """
    operations, parameters = _Operations(equation), equation.parameters
    A, b, c, f = equation.coefficients[:4]
    if linked is not None:
        f -= ufl.dot(equation.coupling.weights, linked)
    with deep_recursion():
        expressions = [operations.of(e) for e in (A, b, c, f, equation.control)]
        sides = [
            (side.kind, side.markers and [*map(operations.marker, side.markers)])
            for side in equation.conditions
        ]
    record = {
        "operations": [*operations.rows],
        "tables": [parameters[table][1:].tolist() for table in operations.tables],
        "expressions": expressions,
        "controls": equation.controls and _recorded_set(equation.controls, parameters),
        "sense": equation.sense,
        "sides": sides,
    }
    return record, [_on_cells(field, u, parameters) for field in operations.fields]


def _recorded_set(controls: Searchable, parameters: Parameters) -> list[Any]:
    if isinstance(controls, Finite):
        return ["finite", controls._checked(parameters).tolist()]
    if isinstance(controls, Interval):
        own = controls.periodic, controls.samples and int(controls.samples)
        return ["interval", *controls._checked(parameters), *own, controls._ends_only]
    game = isinstance(controls, Players)
    parts = controls.sets if isinstance(controls, Players) else controls.intervals
    return [
        "players" if game else "box",
        *(_recorded_set(p, parameters) for p in parts),
    ]


def _restored_set(kind: str, *given: Any) -> Any:
    if kind == "finite":
        return Finite(*given)
    if kind == "interval":
        lo, hi, periodic, samples, ends_only = given
        interval = Interval(lo, hi, periodic, samples=samples)
        interval._ends_only = ends_only
        return interval
    return (Players if kind == "players" else Box)(*(_restored_set(*p) for p in given))


def _on_cells(field: Expr, u: Function, parameters: Parameters) -> Function:
    """Return a field as a polynomial on each of u's cells; exactly, if it is one."""
    cells = Cells(mesh := u.function_space().mesh())
    own = nodal(split_derivative(field)[0])
    degree = int(max(np.max(f.ufl_element().degree()) for f in (u, own)))
    V = fd.FunctionSpace(mesh, broken_family(mesh), degree)
    X = reference_nodes(V)
    x = cells.points(X).reshape(-1, cells.d)
    points = Points(mesh, x, strict=False, rule=(np.arange(cells.count), X))
    values = points.sample(field, "a coefficient", parameters)
    V = space_of_shape(mesh, V.ufl_element(), field.ufl_shape)
    values = values.reshape(cells.count, len(X), values.shape[1])
    return function_of(V, cells.at_nodes(V, values))


def restored(
    record: dict[str, Any], fields: Sequence[Function], mesh: MeshGeometry
) -> Equation:
    """Return an equation that has the best control of the one that was `recorded`."""
    controls = record["controls"] and _restored_set(*record["controls"])
    jet = Jet(fd.SpatialCoordinate(mesh), controls._shape if controls else ())
    tables = [Table(np.array(entries)) for entries in record["tables"]]
    symbols = {"x": jet.x, "state": jet.state, "alpha": jet.alpha}
    symbols["normal"] = ufl.FacetNormal(mesh)
    built: list[Expr] = []

    def value(operand: Any) -> Expr:
        if isinstance(operand, list):
            return ufl.as_tensor([*map(value, operand)])
        return built[int(operand)] if isinstance(operand, str) else ufl.as_ufl(operand)

    for name, *given in record["operations"]:
        if name == "constant":
            built.append(Constant(*given))
        elif name == "table":
            built.append(StepFunction(given[0], tables[given[1]], value(given[2])))
        elif name in _OPERATORS:
            built.append(_OPERATORS[name](*map(value, given)))
        else:
            whole = fields[given.pop(0)] if name == "field" else symbols[name]
            built.append(whole[*given] if given else whole)

    def marker(given: Any) -> Any:
        if not isinstance(given, list):
            return given
        return Part(test := value(given[0]), Where(test))

    *coefficients, control = map(value, record["expressions"])
    N = (linear := Operator(*coefficients)).residual(jet)
    return replace(
        equation_of(Linear(A=1), jet.x),
        jet=jet,
        residual=N,
        written_residual=N,
        controls=controls,
        sense=record["sense"],
        control=control,
        operator=linear if controls else None,
        feedback=None if controls else linear,
        conditions=tuple(
            BoundaryCondition(kind, markers and tuple(map(marker, markers)), ())
            for kind, markers in record["sides"]
        ),
    )

"""A Function and its derivatives at reference points, exactly and without a form."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry
from pyadjoint import annotate_tape
from pyop2 import op2
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ..problems.data.parameters import Parameters
from .cells import (
    Cells,
    Space,
    basis_derivatives,
    broken_family,
    cell_values,
    inverse,
    lagrange,
    reference_nodes,
    scalar_element,
    space_of_shape,
    tabulate,
)

_NODAL = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}
# So many points are read at once. More take memory, and fewer take Python's time.
_CHUNK = 50_000


def split_derivative(field: Expr) -> tuple[Expr, int]:
    """Return f and n, where the field is the nth gradient of f."""
    order = 0
    while isinstance(field, ufl.classes.Grad):
        field, order = field.ufl_operands[0], order + 1
    return field, order


def nth_gradient(f: Expr, order: int) -> Expr:
    """Return the field that `split_derivative` takes apart."""
    return ufl.classes.Grad(nth_gradient(f, order - 1)) if order else f


def with_parameters(field: Expr, parameters: Parameters) -> Expr:
    """Return a Function, or a derivative of one, with these values; collective."""
    f, order = split_derivative(field)
    return nth_gradient(parameters.function(f), order)


def on_mesh(f: Function, mesh: MeshGeometry) -> Function:
    """Return a Function with the same values, on a mesh of the same topology."""
    V = f.function_space()
    if V.mesh() is mesh:
        return f
    return function_of(V.reconstruct(mesh=mesh), columns(f), f.name())


def mesh_of(field: Expr) -> MeshGeometry:
    """Return the mesh of a Function or a geometric quantity."""
    if isinstance(field, Function):
        # UFL's search takes as long as reading a few points.
        return field.function_space().mesh().unique()
    return extract_unique_domain(field).unique()


def is_nodal(f: Expr) -> bool:
    """Return whether this is a Function in a Lagrange space, continuous or not."""
    return (
        isinstance(f, Function)
        and f.ufl_element().family() in _NODAL
        and math.prod(f.ufl_shape) == f.dat.cdim
    )


def nodal(f: Expr) -> Function:
    """Return a Function or a geometric quantity in a Lagrange space."""
    if is_nodal(f):
        return f
    mesh = mesh_of(f)
    degree = int(np.max(estimate_total_polynomial_degree(f)))
    if not _is_affine(mesh) and isinstance(f, Function):
        # Mapped by the Jacobian, it is no polynomial on the reference cell.
        degree += 0 if f.ufl_element().pullback.is_identity else 3
    family = "DG" if mesh.extruded else broken_family(mesh)
    element = FunctionSpace(mesh, family, degree).ufl_element()
    return Function(space_of_shape(mesh, element, f.ufl_shape)).interpolate(f)


def continuous(field: Expr) -> Function:
    """Return a Function or its derivative, with the jumps averaged; collective."""
    f, order = split_derivative(field)
    mesh = mesh_of(f)
    if mesh.extruded or (not order and f.ufl_element() in ufl.H1):
        return nodal(field)
    f, cells = nodal(f), Cells(mesh)
    # Data that jump become their local means, which stay within their bounds.
    degree = max(int(np.max(f.ufl_element().degree())), 1)
    V = FunctionSpace(mesh, "CG", degree if order else 1)
    if order:
        X = reference_nodes(V)
        weights = cells.volumes[:, None, None] * np.eye(len(X))
    else:
        X, rule = cells.rule(degree + 1)
        weights = cells.measure(X, rule)[:, None] * tabulate(V, X).T
    values = Basis(X[None]).values(f, np.arange(cells.count), order)
    means = summed(V, weights @ values) / summed(V, weights.sum(axis=2)[..., None])
    return function_of(space_of_shape(mesh, V.ufl_element(), field.ufl_shape), means)


def summed(V: Space, values: np.ndarray, nodes: np.ndarray | None = None) -> np.ndarray:
    """Return the sums at V's own nodes of values by (cell, node, component)."""
    dat = op2.Dat(V.node_set ** values.shape[2])
    sums = dat.data_wo_with_halos.reshape(-1, values.shape[2])
    nodes = V.cell_node_map().values if nodes is None else nodes
    for i in range(values.shape[2]):
        sums[:, i] = np.bincount(nodes.ravel(), values[..., i].ravel(), len(sums))
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    return dat.data_ro.reshape(-1, values.shape[2])


class Basis:
    """The tables of elements at reference points, which are kept for the next use.

    X is by (cell, point, axis), where one row may stand for all cells.
    """

    def __init__(self, X: np.ndarray) -> None:
        self.X = X
        self._tables: dict[tuple[Any, int], np.ndarray] = {}

    def values(self, f: Function, cells: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the nth gradient of a `nodal` Function: (cell, point, component).

        It is collective. By Faà di Bruno's formula, a derivative by X is a sum over the
        partitions of its indices. The finest partition holds the wanted term.
        """
        return self._combine(f, _coefficients(f, cells), cells, order)

    def functions(self, f: Function, cells: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the same for f's scalar basis: (cell, point, basis, derivative)."""
        size = scalar_element(f.function_space()).space_dimension()
        units = np.broadcast_to(np.eye(size), (len(cells), size, size))
        table = self._combine(f, units, cells, order)
        return table.reshape(*table.shape[:2], size, self.X.shape[2] ** order)

    def spread(
        self, f: Function, cells: np.ndarray, order: int, loads: np.ndarray
    ) -> np.ndarray:
        """Return the transpose of `values` applied to loads, at f's own nodes."""
        V, table = f.function_space(), self.functions(f, cells, order)
        loads = loads.reshape(*table.shape[:2], V.value_size, table.shape[3])
        local = np.einsum("cpnk,cpmk->cnm", table, loads)
        return summed(V, local, V.cell_node_map().values_with_halo[cells])

    def _combine(
        self, f: Function, local: np.ndarray, cells: np.ndarray, order: int
    ) -> np.ndarray:
        if not order:
            return self._table(f, 0) @ local
        mesh, d = mesh_of(f), self.X.shape[2]
        nodes = _coefficients(mesh.coordinates, cells)
        affine = _is_affine(mesh)
        maps = {
            n: self._by_reference(mesh.coordinates, nodes, n)
            for n in range(1, 2 if affine else order + 1)
        }
        by_x = inverse(maps[1][:, :1] if affine else maps[1])
        found: dict[int, np.ndarray] = {}
        for n in range(order if affine else 1, order + 1):
            rest = self._by_reference(f, local, n)
            for blocks in () if affine else _partitions(list(range(1, n + 1))):
                if len(blocks) < n:
                    inner = range(n + 1, n + 1 + len(blocks))
                    terms: list[Any] = [found[len(blocks)], [..., 0, *inner]]
                    for i, block in zip(inner, blocks, strict=True):
                        terms += [maps[len(block)], [..., i, *block]]
                    rest -= np.einsum(*terms, [..., *range(n + 1)])
            shape = rest.shape
            for _ in range(n):
                rows = np.moveaxis(rest, 3, -1).reshape(
                    *shape[:2], _size(shape) // d, d
                )
                rest = (rows @ by_x).reshape(shape)
            found[n] = rest
        return found[order].reshape(*shape[:2], _size(shape))

    def _by_reference(self, f: Function, local: np.ndarray, n: int) -> np.ndarray:
        """Return the nth derivatives by X: (cell, point, component, axis, ...)."""
        (_, points, d), width = self.X.shape, local.shape[2]
        values = (self._table(f, n) @ local).reshape(len(local), points, d**n, width)
        return values.swapaxes(2, 3).reshape(len(local), points, width, *[d] * n)

    def _table(self, f: Function, n: int) -> np.ndarray:
        V = f.function_space()
        if (key := (element := scalar_element(V), n)) not in self._tables:
            rows, points, d = self.X.shape
            X = self.X.reshape(-1, d)
            if n:
                tables = basis_derivatives(element, X, n)
                axes = (
                    np.bincount(a, minlength=d) for a in product(range(d), repeat=n)
                )
                table = np.stack([tables[tuple(a)].T for a in axes], axis=1)
            else:
                table = tabulate(V, X)
            shape = rows, points * d**n, element.space_dimension()
            self._tables[key] = table.reshape(shape)
        return self._tables[key]


def evaluate(
    f: Function, cells: np.ndarray, X: np.ndarray, order: int = 0
) -> np.ndarray:
    """Return a `nodal` Function, or its nth gradient, at one point in each cell.

    It is collective, and a cell of −1 gives zero.
    """
    V = f.function_space()
    result = np.zeros((len(X), V.value_size * X.shape[1] ** order))
    rows = np.flatnonzero(cells >= 0)
    # The first chunk updates the halos, so a rank without points takes one too.
    for start in range(0, len(rows) or 1, _CHUNK):
        part = rows[start : start + _CHUNK]
        result[part] = Basis(X[part, None]).values(f, cells[part], order)[:, 0]
    return result


def _size(shape: tuple[int, ...]) -> int:
    return int(np.prod(shape[2:]))


def _is_affine(mesh: MeshGeometry) -> bool:
    return mesh.coordinates.cell_node_map().arity == mesh.topological_dimension + 1


def _coefficients(f: Function, cells: np.ndarray) -> np.ndarray:
    """Return the coefficients on these cells: (cell, basis, component)."""
    V = f.function_space()
    nodes = V.cell_node_map().values_with_halo
    if V.extruded:
        column, layer = np.divmod(cells, V.mesh().layers - 1)
        nodes = nodes[column] + layer[:, None] * V.offset
    else:
        nodes = nodes[cells]
    return f.dat.data_ro_with_halos.reshape(-1, V.value_size)[nodes]


def _partitions(items: list[int]) -> Iterator[list[list[int]]]:
    if not items:
        yield []
        return
    for blocks in _partitions(items[1:]):
        yield [items[:1], *blocks]
        for i, block in enumerate(blocks):
            yield [*blocks[:i], items[:1] + block, *blocks[i + 1 :]]


def by_cell(V: Space, values: np.ndarray) -> np.ndarray:
    """Return values at V's own nodes by (cell, node, ...); collective."""
    return with_halos(V, values)[V.cell_node_map().values]


def with_halos(V: Space, values: np.ndarray) -> np.ndarray:
    """Return values at V's own nodes, followed by those of the halo; collective."""
    if V.comm.size == 1:
        return np.ascontiguousarray(values)
    dat = op2.Dat(V.node_set ** int(np.prod(values.shape[1:])))
    dat.data[:] = values.reshape(dat.data.shape)
    return dat.data_ro_with_halos.reshape(-1, *values.shape[1:])


def interpolate(f: Function, V: Space, cells: Cells) -> np.ndarray:
    """Return a Lagrange Function at V's own nodes, on the same mesh, with no kernel."""
    return cells.at_nodes(
        V, tabulate(f.function_space(), reference_nodes(V)) @ cell_values(f)
    )


def function_of(V: Space, values: np.ndarray, name: str | None = None) -> Function:
    """Return the Function with these values at V's own nodes."""
    if V.comm.size == 1:
        # To write into a Function would first make a PETSc vector of it.
        return Function(V, np.array(values, float).ravel(), name)
    f = Function(V, name=name)
    f.dat.data[:] = values.reshape(f.dat.data.shape)
    return f


def columns(f: Function) -> np.ndarray:
    """Return the values at the own nodes, with a column for each component."""
    return f.dat.data_ro.reshape(-1, f.function_space().value_size)


def component(f: Function, j: int) -> Function:
    """Return a copy of f[j], for a continuous f. It goes on pyadjoint's tape."""
    V = lagrange(mesh_of(f), f.ufl_element().degree(), f.ufl_shape[1:])
    if annotate_tape():
        return Function(V, name=f.name()).interpolate(f[j, ...])
    return function_of(
        V, f.dat.data_ro.reshape(-1, f.ufl_shape[0], V.value_size)[:, j], f.name()
    )


def stacked(parts: Sequence[Function]) -> Function:
    """Return the Function that has these `component`s. It goes on pyadjoint's tape."""
    first = parts[0]
    V = lagrange(
        mesh_of(first), first.ufl_element().degree(), (len(parts), *first.ufl_shape)
    )
    if annotate_tape():
        return Function(V, name=first.name()).interpolate(ufl.as_tensor([*parts]))
    return function_of(V, np.hstack([*map(columns, parts)]), first.name())

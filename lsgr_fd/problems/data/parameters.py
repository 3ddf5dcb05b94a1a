"""The values of a problem's Constants and Functions, as an immutable value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import firedrake as fd
import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ...support.parallel import anywhere, maxima
from ..coefficients import INTERPOLATED, is_uniform
from .grid import Table


@dataclass(frozen=True, eq=False)
class _Entry:
    """A datum's values on this rank, with the Functions and meshes made of them."""

    datum: Constant | Function
    values: np.ndarray
    made: dict[Any, Any] = field(default_factory=dict)


def values_of(datum: Constant | Function) -> np.ndarray:
    """Return a flat copy of the values that a datum has now, on this rank."""
    return np.concatenate([part.data_ro for part in datum.dat], axis=None)


class Shift(NamedTuple):
    """What kernels add to a Function, or a gradient of one, at the points x alone."""

    field: Expr
    x: np.ndarray
    values: np.ndarray


class Parameters:
    """The values of some Constants and Functions at one moment. They never change.

    Kernels read the user's data through these, so work that is put off, or replayed
    with other values, neither sees later changes nor makes any. A datum that is not
    among them is read as it is now.
    """

    def __init__(
        self, entries: Mapping[int, _Entry], shift: Shift | None = None
    ) -> None:
        # By id, since == between UFL terminals is slow and is watched.
        self._entries, self.shift = entries, shift

    @classmethod
    def capture(
        cls,
        comm: MPI.Comm,
        data: Iterable[Constant | Function],
        earlier: Self | None = None,
    ) -> Self:
        """Return the data's present values; collective.

        Those that no rank has changed are shared with the `earlier` ones. The data
        include the coordinates of their meshes.
        """
        data = [*data]
        data += [_mesh_of(f).coordinates for f in data if not is_uniform(f)]
        unique = {id(datum): datum for datum in data}
        entries = {key: _Entry(d, values_of(d)) for key, d in unique.items()}
        if earlier:
            old = {k: e for k, e in earlier._entries.items() if k in entries}
            own = [
                e.values.tobytes() != entries[k].values.tobytes()
                for k, e in old.items()
            ]
            changed = maxima(comm, own).tolist()
            if not any(changed) and [*entries] == [*earlier._entries]:
                return earlier
            entries |= (
                item for item, new in zip(old.items(), changed, strict=True) if not new
            )
        return cls(entries)

    def __getitem__(self, datum: Constant | Function | Table) -> np.ndarray:
        """Return a datum's values on this rank, as a flat array."""
        if entry := self._entries.get(id(datum)):
            return entry.values
        return datum.data if isinstance(datum, Table) else values_of(datum)

    def with_values(
        self, values: Iterable[tuple[Constant | Function | Table, ArrayLike]]
    ) -> Self:
        """Return these parameters with other values of some data, or of a `Table`."""
        new = {id(d): _Entry(d, np.array(v, float).ravel()) for d, v in values}
        return type(self)({**self._entries, **new})

    def including(self, data: Iterable[Constant | Function]) -> Self:
        """Return these parameters, with the present values of any data they lack."""
        return self.with_values(
            (d, self[d]) for d in data if id(d) not in self._entries
        )

    def shifted(self, shift: Shift) -> Self:
        """Return these parameters, with a change to one sample of a Function."""
        return type(self)(self._entries, shift)

    def shares(self, other: Self, datum: Constant | Function) -> bool:
        """Return whether a datum has the same values in both, as one capture."""
        return self._entries.get(id(datum)) is other._entries.get(id(datum))

    def distances(self, comm: MPI.Comm, other: Self) -> np.ndarray:
        """Return each datum's distance from another's, in the maximum norm."""
        own = [
            0
            if self.shares(other, e.datum)
            else abs(e.values - other[e.datum]).max(initial=0)
            for e in self._entries.values()
        ]
        return maxima(comm, own)

    def size_beyond(self, comm: MPI.Comm, other: Self) -> int:
        """Return the most values that any rank does not share with another."""
        theirs = other._entries
        sizes = (
            e.values.size for k, e in self._entries.items() if theirs.get(k) is not e
        )
        return int(maxima(comm, sum(sizes)))

    def mesh(self, mesh: MeshGeometry) -> MeshGeometry:
        """Return a mesh, or a copy in its shape then if it has moved; collective."""
        entry = self._entries.get(id(mesh.coordinates))
        if not (entry and anywhere(mesh.comm, entry.values != values_of(entry.datum))):
            return mesh
        if "mesh" not in entry.made:
            with stop_annotating():
                nodes = _function(mesh.coordinates, entry.values, mesh)
                entry.made["mesh"] = fd.Mesh(nodes, name=mesh.name)
        return entry.made["mesh"]

    def function(self, f: Expr) -> Expr:
        """Return a Function with these values; any other terminal as it is."""
        if not isinstance(f, Function):
            return f
        if f in INTERPOLATED:
            return self._interpolant(f)
        if not (entry := self._entries.get(id(f))):
            return f
        if (mesh := self.mesh(_mesh_of(f))) not in entry.made:
            entry.made[mesh] = _function(f, entry.values, mesh)
        return entry.made[mesh]

    def substitutes(self, expression: Expr) -> dict[Expr, Expr]:
        """Return for each datum in an expression a copy that has these values."""
        return {
            e: Constant(self[e].reshape(e.ufl_shape))
            if is_uniform(e)
            else self.function(e)
            for e in traverse_unique_terminals(expression)
            if isinstance(e, Constant | Function)
        }

    def _interpolant(self, f: Function) -> Function:
        """Return the value of a symbolic ``interpolate``."""
        expression = INTERPOLATED[f]
        with stop_annotating():
            return Function(f.function_space()).interpolate(
                ufl.replace(expression, self.substitutes(expression))
            )


PRESENT = Parameters({})
"""Reads every datum as it is now, for a value that is needed at once."""


def _mesh_of(f: Function) -> MeshGeometry:
    return f.function_space().mesh().unique()


def fill(f: Function, values: np.ndarray) -> None:
    """Write a flat array, as `values_of` returns it, into a Function."""
    for part in f.dat:
        own, values = np.split(values, [part.data_ro.size])
        part.data[...] = own.reshape(part.data_ro.shape)


def _function(like: Function, values: np.ndarray, mesh: MeshGeometry) -> Function:
    """Return a new Function with the element of another, on a mesh of its topology."""
    V = like.function_space()
    f = Function(V if mesh is _mesh_of(like) else V.reconstruct(mesh=mesh))
    fill(f, values)
    return f

"""The gradient and the Hessian of a solution, by polynomial preserving recovery.

Nodal values are far more accurate than the derivatives within a cell, whose errors form
a sawtooth. So, after Zhang and Naga, a polynomial of higher degree is fitted to the
nodal values in the patch of cells round each vertex, and a cell blends the derivatives
of its vertices' polynomials. As in an ENO scheme, it leaves out a patch that is much
rougher than another, and so reads across no kink or jump that it can avoid.

Everything here is collective.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, Self
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..geometry.cells import (
    Cells,
    Space,
    broken_family,
    lagrange,
    reference_nodes,
    space_of_shape,
    tabulate,
)
from ..geometry.fields import by_cell, columns, function_of, summed
from ..geometry.points import Points
from ..problems.data.parameters import Parameters
from ..support.halos import Halo, Numbering
from ..support.parallel import anywhere

# The fits have so many degrees more than the Function. Then their second derivatives
# have the order of its values. More would amplify the nodal errors, and gain nothing.
_MORE_DEGREES = 2
# Where u is smooth, the patches of a cell are about equally rough. One that holds a
# jump of D²u is rougher by about the number of cells in a wavelength.
_ROUGHER = 4
# Tikhonov's weight on the terms of those further degrees, for a patch that hardly
# determines them, as in a strip one cell wide. It enters squared.
_RIDGE = 1e-5
# So many values of monomials are held at once.
_CHUNK = 2_000_000


@cache
def _exponents(d: int, degree: int) -> np.ndarray:
    """Return those of the monomials up to a degree, in ascending degree."""
    found = (e for e in product(range(degree + 1), repeat=d) if sum(e) <= degree)
    return np.array(sorted(found, key=sum))


@cache
def _differentiation(d: int, degree: int) -> np.ndarray:
    """Return the matrices that take a polynomial's coefficients to those of ∂/∂ξᵢ."""
    e = _exponents(d, degree)
    return np.array([(e[:, None] == e - i).all(axis=2) * (e @ i) for i in np.eye(d)])


def _monomials(ξ: np.ndarray, degree: int) -> np.ndarray:
    """Return the monomials at points; they take the place of ξ's last axis."""
    D, ξ = _differentiation(ξ.shape[-1], degree), np.moveaxis(ξ, -1, 0).copy()
    values = np.ones((D.shape[1], *ξ.shape[1:]))
    for m in range(1, len(values)):
        axis, lower = np.argwhere(D[..., m])[0]
        np.multiply(values[lower], ξ[axis], out=values[m])
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _patches(V: Space, P1: Space, least: int) -> csr_array:
    """Return the matrix whose row for each own vertex marks the nodes in its patch.

    A patch grows by rings of cells if it has no more than `least` nodes, or is on the
    boundary, where each ring adds only k layers of nodes to determine the fit.
    """
    rows, nodes = (W.dof_dset.lgmap.indices[W.cell_node_map().values] for W in (P1, V))
    sizes = [(W.node_set.size, W.dim()) for W in (P1, V)]
    patches = PETSc.Mat().createAIJ(sizes, comm=V.comm)
    ones = np.ones((len(rows), rows.shape[1] * nodes.shape[1]))
    patches.setValuesRCV(*map(np.ascontiguousarray, (rows, nodes)), ones, addv=True)
    patches.assemble()
    made = [patches, patches.transpose(PETSc.Mat())]
    made.append(adjacent := patches.matMult(made[1]))
    on_side = np.isin(range(P1.node_set.size), P1.boundary_nodes("on_boundary"))
    found = csr_array(patches.getValuesCSR()[::-1], (len(on_side), V.dim()))
    for _ in range(math.ceil(_MORE_DEGREES / V.ufl_element().degree())):
        made.append(patches := adjacent.matMult(patches))
        grows = on_side | (np.diff(found.indptr) <= least)
        wider = csr_array(patches.getValuesCSR()[::-1], found.shape)
        found += wider.multiply(grows[:, None])
    for matrix in made:
        matrix.destroy()
    return found


class Recovery:
    """The polynomials that fit a continuous Lagrange Function round each vertex.

    Each is in the coordinates ξ = S (x − vertex − centre), in which its patch's nodes
    have the mean 0 and the covariance I. So stretched cells do no harm.
    """

    def __init__(self, f: Function) -> None:
        mesh, self._k = f.function_space().mesh(), f.ufl_element().degree()
        self._cells, self._shape = (cells := Cells(mesh)), f.ufl_shape
        V, self._P1 = lagrange(mesh, self._k), lagrange(mesh, 1)
        self._degree = self._k + _MORE_DEGREES
        self._values = columns(f).copy()
        d = cells.d
        self._D = _differentiation(d, self._degree)
        # A fit with hardly more nodes than terms amplifies their errors.
        patches = _patches(V, self._P1, self._D.shape[1] + d - 2)
        self._starts, count = patches.indptr, patches.shape[0]
        self._halo = Halo(Numbering(V.comm, V.node_set.size), patches.indices)
        self._offsets = self._halo.read(cells.node_points(V))
        self._offsets -= cells.node_points(self._P1).repeat(np.diff(self._starts), 0)
        periods = np.where(cells.periods, cells.periods, np.inf)
        self._offsets -= cells.periods * np.round(self._offsets / periods)

        self._centres, self._S = np.empty((count, d)), np.empty((count, d, d))
        self._fits = np.empty((count, self._D.shape[1], self._values.shape[1]))
        values, roughness = self._halo.read(self._values), np.empty(count)
        low = len(_exponents(d, self._k))
        for rows, entries, M, inverse in self._least_squares():
            # The constant term is not needed, and would bring round-off.
            v = values[entries] - values[entries[:, :1]]
            self._fits[rows], M = inverse @ v, M[..., :low]
            v -= M @ np.linalg.solve(M.mT @ M, M.mT @ v)
            roughness[rows] = np.sqrt((v**2).mean(axis=(1, 2)))
        roughness = by_cell(self._P1, roughness)
        self._kept = ~(roughness > _ROUGHER * roughness.min(axis=1, keepdims=True))
        self._derivatives: dict[tuple[int, bool], Function] = {}

    def _least_squares(self) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield vertices, their patches' entries, their monomials M, and M⁺."""
        counts = np.diff(self._starts)
        degrees = _exponents(self._cells.d, self._degree).sum(axis=1)
        ridge = np.diag(_RIDGE * (degrees > self._k))
        for n in np.unique(counts):
            alike = np.flatnonzero(counts == n)
            for rows in np.array_split(
                alike, 1 + len(alike) * n * len(ridge) // _CHUNK
            ):
                entries = self._starts[rows, None] + np.arange(n)
                y = self._offsets[entries]
                self._centres[rows] = y.mean(axis=1)
                y -= self._centres[rows, None]
                self._S[rows] = S = np.linalg.inv(np.linalg.cholesky(y.mT @ y / n))
                M = _monomials(y @ S.mT, self._degree)
                gram = M.mT @ M
                first = np.linalg.inv(gram + ridge)
                # One step of Newton and Schulz squares the ridge's bias, and round-off.
                yield rows, entries, M, (2 * first - first @ gram @ first) @ M.mT

    def _space(self, broken: bool) -> tuple[Space, np.ndarray]:
        """Return a derivative's scalar space, and how many cells have each node."""
        mesh = self._cells.mesh
        W = lagrange(mesh, self._k)
        if broken:
            W = fd.FunctionSpace(mesh, broken_family(mesh), self._k)
        return W, summed(W, np.ones((*W.cell_node_map().values.shape, 1)))

    def _blends(self, W: Space) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield cells, with weights and monomials by (cell, vertex, node of W)."""
        cells, P1, X = self._cells, self._P1, reference_nodes(W)
        S = by_cell(P1, self._S)
        centres = by_cell(P1, self._centres)
        λ = tabulate(P1, X).T
        for part in cells.chunks(1 + _CHUNK // (λ.size * self._D.shape[1])):
            kept = self._kept[part, :, None]
            spare = (λ * ~kept).sum(axis=1, keepdims=True) / kept.sum(1, keepdims=True)
            origins = cells.points(reference_nodes(P1), part) + centres[part]
            ξ = (cells.points(X, part)[:, None] - origins[:, :, None]) @ S[part].mT
            yield part, (kept * (λ + spare))[..., None], _monomials(ξ, self._degree)

    def _differentiated(self, order: int) -> np.ndarray:
        """Return the fits' nth gradients by (cell, vertex, monomial, component)."""
        c = self._fits
        for _ in range(order):
            c = np.moveaxis(self._D @ c[:, None], 1, 3) @ self._S[:, None]
            c = c.reshape(*c.shape[:2], c.shape[2] * c.shape[3])
        return by_cell(self._P1, c)

    def spread(self, order: int) -> Function:
        """Return how far the nth gradients of each cell's fits differ in it."""
        c, mesh = self._differentiated(order), self._cells.mesh
        parts = (np.ptp(M @ c[part], axis=1) for part, _, M in self._blends(self._P1))
        W = fd.VectorFunctionSpace(mesh, broken_family(mesh), 0, dim=c.shape[3])
        return function_of(W, np.vstack([part.max(axis=1) for part in parts]))

    def derivative(self, order: int, broken: bool) -> Function:
        """Return the nth gradient, with the Function's own degree.

        Unless it is `broken`, a node has the mean of its cells' values.
        """
        if (key := (order, broken)) not in self._derivatives:
            (W, counts), c = self._space(broken), self._differentiated(order)
            blends, d = self._blends(W), self._cells.d
            values = np.vstack(
                [(w * (M @ c[part])).sum(axis=1) for part, w, M in blends]
            )
            U = space_of_shape(W.mesh(), W.ufl_element(), self._shape + (d,) * order)
            self._derivatives[key] = function_of(U, summed(W, values) / counts)
        return self._derivatives[key]

    def transposed(self, order: int, broken: bool, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `derivative` applied to loads at its own nodes."""
        (W, counts), d = self._space(broken), self._cells.d
        loads = by_cell(W, loads / counts)
        c = np.vstack(
            [M.mT @ (w * loads[part, None]) for part, w, M in self._blends(W)]
        )
        c = summed(self._P1, c.reshape(*c.shape[:2], math.prod(c.shape[2:])))
        for n in reversed(range(order)):
            c = c.reshape(*self._fits.shape[:2], self._fits.shape[2] * d**n, d)
            c = (self._D.mT @ np.moveaxis(c @ self._S[:, None].mT, 3, 1)).sum(axis=1)
        found = np.empty((len(self._offsets), c.shape[2]))
        for rows, entries, _, inverse in self._least_squares():
            found[entries] = inverse.mT @ c[rows]
        return self._halo.summed(found)

    def is_stale(self, f: Function) -> bool:
        """Return whether its Function has changed since, or the mesh has moved."""
        pairs = (
            (columns(f), self._values),
            (Cells(self._cells.mesh).nodes, self._cells.nodes),
        )
        return anywhere(f.comm, [not np.array_equal(*p, equal_nan=True) for p in pairs])


_RECOVERIES: WeakKeyDictionary[Function, Recovery] = WeakKeyDictionary()


def recovery_of(f: Function) -> Recovery:
    """Return that of a Function, which is kept for as long as the Function is."""
    if f not in _RECOVERIES or _RECOVERIES[f].is_stale(f):
        _RECOVERIES[f] = Recovery(f)
    return _RECOVERIES[f]


@dataclass(frozen=True, eq=False)
class Derivatives:
    """∇u and D²u, recovered from the nodal values of u, or else from those of `g`.

    Least squares' g is as accurate as its u, and a transport's g is the map. The other
    schemes' is less accurate than their u allows.
    """

    u: Function
    g: Function | None = None

    @classmethod
    def of(cls, solution: Any) -> Self:
        """Return those of one regime's solution."""
        own = solution.method == "least_squares" or solution.mass_error is not None
        return cls(solution.u, solution.g if own else None)

    def _source(self, order: int) -> tuple[Function, int]:
        """Return the Function to differentiate, and how often."""
        return (self.g, order - 1) if order and self.g is not None else (self.u, order)

    def function(
        self, points: Points, order: int, parameters: Parameters | None = None
    ) -> Function:
        """Return the nth gradient of u, as the Function to read at these points."""
        f, n = self._source(order)
        f = parameters.function(f) if parameters else f
        return recovery_of(f).derivative(n, _is_broken(points, order)) if n else f

    def at(
        self, points: Points, order: int, parameters: Parameters | None = None
    ) -> np.ndarray:
        """Return the nth gradient of u, a row to a point."""
        values = points.sample(self.function(points, order, parameters), "`solution`")
        return _symmetric(values) if order == 2 else values

    def transposed(
        self, points: Points, order: int, loads: np.ndarray, parameters: Parameters
    ) -> tuple[Function, np.ndarray]:
        """Return the Function that `at` reads, and the loads at its nodes."""
        f, n = self._source(order)
        if not n:
            return f, points.spread(f, 0, loads)
        recovery = recovery_of(parameters.function(f))
        broken = _is_broken(points, order)
        loads = _symmetric(loads) if order == 2 else loads
        loads = points.spread(recovery.derivative(n, broken), 0, loads)
        return f, recovery.transposed(n, broken, loads)


def _is_broken(points: Points, order: int) -> bool:
    """Return whether to let a derivative of u jump between cells, as D²u may.

    Not at a space's nodes, where the side taken would depend on the mesh's numbering.
    """
    return order == 2 and points.space is None


def _symmetric(rows: np.ndarray) -> np.ndarray:
    """Return the symmetric parts of flattened matrices."""
    d = math.isqrt(rows.shape[1])
    return (rows + rows.reshape(-1, d, d).mT.reshape(rows.shape)) / 2

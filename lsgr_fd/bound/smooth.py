"""Continuously differentiable piecewise polynomials, and least squares among them."""

from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
from firedrake import Function, MeshGeometry
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from scipy.special import factorial

from ..elements.partition import assign
from ..geometry.cells import (
    Cells,
    Facets,
    Space,
    inverse,
    lagrange,
    reference_nodes,
    tabulate,
)
from ..geometry.fields import function_of
from ..geometry.points import Points
from ..kernels.equation import Kernels
from ..solvers.direct import Factorisation
from ..support.parallel import largest, require_finite

# Gauss's points miss a jump or a singularity of the data close to a cell's boundary.
# So there are further points at these parts of the way from there to the centre.
_DEPTHS = 10.0 ** -np.arange(2, 8)
# Bernstein's coefficients are taken on copies of a cell that are this many times
# smaller. They then exceed the maximum by a percent or two.
_SUBDIVISION = 8
# A boundary facet is sampled at so many points for each degree of the polynomials.
_SAMPLES = 4
# So many cells are worked on at once; each takes some 30 kB.
_CHUNK = 2000


class SmoothSpace:
    """Argyris's or Hermite's C¹ elements on a mesh. Every method is collective.

    A member is held by its values at the nodes of discontinuous elements, a row to a
    cell.

    Attributes
    ----------
    points, measure
        A quadrature rule, whose weights are by (cell, point).
    nodes
        The points at which a member is held.
    data
        The Dirichlet data, by (boundary facet, sample).
    """

    def __init__(self, kernels: Kernels, mesh: MeshGeometry, degree: int) -> None:
        self.cells = cells = Cells(mesh)
        # Hermite's interpolants have odd degrees.
        self.degree, d = degree | (cells.d == 1), cells.d
        self._V = V = fd.FunctionSpace(mesh, "DG", self.degree)
        self._embedding = _hermite(cells, V) if d == 1 else _argyris(V)
        self._numbers = V.cell_node_map().values
        self.facets, nodes = Facets(cells), reference_nodes(V)
        X, weights = self._rule()
        self.nodes, self.points = self.points_at(nodes), self.points_at(X)
        self.measure = cells.measure(X, weights)
        # The basis and its derivatives on the reference cell, as rows (u, p, H).
        first = tabulate(V, X, derivative=True)
        second = np.einsum("qim,mjn->qijn", first, tabulate(V, nodes, derivative=True))
        self._table = np.hstack(
            [tabulate(V, X)[:, None], first, second.reshape(len(X), d * d, -1)]
        )
        K = inverse(cells.jacobians(X))[:, 0]
        self._chain_rule = np.zeros((cells.count, 1 + d + d * d, 1 + d + d * d))
        self._chain_rule[:, 0, 0] = 1
        self._chain_rule[:, 1 : 1 + d, 1 : 1 + d] = K
        self._chain_rule[:, 1 + d :, 1 + d :] = np.einsum(
            "cik,cjl->cijkl", K, K
        ).reshape(-1, d * d, d * d)
        self._trace, self.data = self._boundary(kernels)

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Return Gauss's rule, with an upper Riemann sum along the cell's boundary."""
        cells, vertices = self.cells, self.cells.vertices
        X, weights = cells.rule(2 * self.degree + 2)
        midpoints = vertices[self.facets.corners].mean(axis=1)
        parts = [(X, weights)]
        for depth, (ends, codimension) in product(
            _DEPTHS, [(vertices, cells.d), (midpoints, 1)][: cells.d]
        ):
            # Each stands for its shell, up to the next depth.
            volume = weights.sum() * (10 * depth) ** codimension / len(ends)
            inside = ends + depth * (vertices.mean(axis=0) - ends)
            parts.append((inside, np.full(len(ends), volume)))
        X, weights = map(np.concatenate, zip(*parts, strict=True))
        return X, weights

    def points_at(self, X: np.ndarray) -> Points:
        """Return the images of reference points, cell by cell."""
        cells = self.cells
        x = cells.points(X).reshape(-1, cells.d)
        return Points(cells.mesh, x, rule=(np.arange(cells.count), X))

    def _boundary(self, kernels: Kernels) -> tuple[np.ndarray, np.ndarray]:
        """Return the basis at the samples of each boundary facet, and the data."""
        cells, facets = self.cells, self.facets
        s = np.linspace(0, 1, 1 + _SAMPLES * self.degree * (cells.d - 1))[:, None]
        ends = cells.vertices[facets.corners]
        X = (1 - s) * ends[:, :1] + s * ends[:, -1:]
        x = facets.frames(X)[0]
        data = np.empty(x.shape[:2])
        for condition, mask in assign(kernels.equation, facets):
            points = Points(cells.mesh, x[mask].reshape(-1, cells.d))
            kernel = kernels.data(condition.values, "dirichlet")
            values = kernel.run_inside(points.x, kernel.fields(points))
            require_finite(cells.comm, "dirichlet", values, points.x)
            data[mask] = values.reshape(-1, len(s))
        return np.array([tabulate(self._V, side) for side in X])[facets.side], data

    def zero(self) -> np.ndarray:
        """Return the member 0."""
        return np.zeros(self._numbers.shape)

    def function(self, w: np.ndarray) -> Function:
        """Return a member as a discontinuous Function."""
        return function_of(self._V, self.cells.at_nodes(self._V, w))

    def states(self, w: np.ndarray) -> np.ndarray:
        """Return the rows (w, ∇w, D²w) at the `points`."""
        jets = np.tensordot(w, self._table, (1, 2)) @ self._chain_rule
        return jets.reshape(-1, jets.shape[2])

    def trace(self, w: np.ndarray) -> np.ndarray:
        """Return the values by (boundary facet, sample)."""
        return np.einsum("fsn,fn->fs", self._trace, w[self.facets.cell])

    def maximum(self, w: np.ndarray) -> float:
        """Return a bound on |w|: the largest of its Bernstein coefficients."""
        X, from_values = _bernstein(self.cells.d, self.degree)
        table = tabulate(self._V, X.reshape(-1, X.shape[2])).reshape(*X.shape[:2], -1)
        table = (from_values @ table).reshape(-1, w.shape[1])
        parts = self.cells.chunks(_CHUNK)
        return max(largest(self.cells.comm, abs(w[part] @ table.T)) for part in parts)


class NormalEquations:
    """Minimises Σ weights (Lw − f)² + Σ (the mean of (w − r)² on a boundary facet).

    `coefficients` has the derivatives of Lw by (w, ∇w, D²w), at the space's points.
    Every method is collective.
    """

    def __init__(
        self, space: SmoothSpace, coefficients: np.ndarray, weights: np.ndarray
    ) -> None:
        self._space, cells, trace = space, space.cells, space._trace
        self._weights = weights
        by_cell = coefficients.reshape(*space.measure.shape, coefficients.shape[1])
        self._coefficients = by_cell @ space._chain_rule.swapaxes(1, 2)
        count = space._numbers.shape[1]
        blocks = np.empty((cells.count, count, count))
        for part in cells.chunks(_CHUNK):
            L = (self._coefficients[part].swapaxes(0, 1) @ space._table).swapaxes(0, 1)
            blocks[part] = L.swapaxes(1, 2) @ (self._weights[part, :, None] * L)
        on_facets = trace.swapaxes(1, 2) @ trace / trace.shape[1]
        np.add.at(blocks, space.facets.cell, on_facets)
        broken = _from_blocks(space._V, space._V, blocks)
        matrix = broken.ptap(space._embedding)
        shape = matrix.getLocalSize()[0], matrix.getSize()[1]
        entries = csr_array(matrix.getValuesCSR()[::-1], shape)
        broken.destroy()
        matrix.destroy()
        self._inverse = Factorisation(entries, cells.comm)

    def solve(self, f: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Return the minimiser, for f at the points and r at the boundary's samples."""
        space, embedding = self._space, self._space._embedding
        weighted = self._weights * f.reshape(self._weights.shape)
        loads = np.tensordot(weighted[..., None] * self._coefficients, space._table, 2)
        on_facets = np.einsum("fsn,fs->fn", space._trace, r) / r.shape[1]
        np.add.at(loads, space.facets.cell, on_facets)
        smooth, broken = embedding.createVecs()
        broken.array[space._numbers] = loads
        embedding.multTranspose(broken, smooth)
        smooth.array[:] = self._inverse.solve(smooth.array_r)
        embedding.mult(smooth, broken)
        return broken.array_r[space._numbers]

    def destroy(self) -> None:
        """Free the factors now."""
        self._inverse.destroy()


def _from_blocks(V: Space, W: Space, blocks: np.ndarray) -> PETSc.Mat:
    """Return the matrix from W to a discontinuous V, given a block for each cell."""
    sizes = [(S.dof_dset.size * S.value_size, S.dim()) for S in (V, W)]
    matrix = PETSc.Mat().createAIJ(sizes, nnz=blocks.shape[2], comm=V.comm)
    rows, columns = (
        S.dof_dset.lgmap.indices.reshape(-1, S.value_size)[S.cell_node_map().values]
        for S in (V, W)
    )
    count, height, width = blocks.shape
    matrix.setValuesRCV(
        rows.reshape(count, height),
        columns.reshape(count, width),
        blocks.reshape(count, height * width),
    )
    matrix.assemble()
    return matrix


def _argyris(V: Space) -> PETSc.Mat:
    """Return the embedding of Argyris's elements in a discontinuous space."""
    W = fd.FunctionSpace(V.mesh(), "Argyris", V.ufl_element().degree())
    return fd.assemble(fd.interpolate(fd.TrialFunction(W), V)).petscmat


def _hermite(cells: Cells, V: Space) -> PETSc.Mat:
    """Return that of Hermite's, which Firedrake has only at degree 3.

    Their unknowns are the value and the slope at each node of a Lagrange space.
    """
    W = lagrange(cells.mesh, V.ufl_element().degree() // 2, (2,))
    X = reference_nodes(W)
    jets = np.hstack([tabulate(V, X)[:, None], tabulate(V, X, derivative=True)])
    scales = np.tile(cells.jacobians(X)[:, 0, 0] ** [0, 1], len(X))
    basis = np.linalg.inv(jets.reshape(2 * len(X), -1))
    return _from_blocks(V, W, basis * scales[:, None])


@cache
def _bernstein(d: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return lattices on simplices that cover the reference cell, by (simplex, point).

    Also return the matrix from the values on one to the Bernstein coefficients.
    """

    def lattice(size: int) -> np.ndarray:
        return np.array([i for i in np.ndindex((size + 1,) * d) if sum(i) <= size])

    points = lattice(degree)
    powers = np.column_stack([points, degree - points.sum(axis=1)])
    basis = ((powers / degree)[:, None] ** powers / factorial(powers)).prod(axis=2)
    corners = lattice(d * (_SUBDIVISION - 1)) / d
    X = (corners[:, None] + points / degree) / _SUBDIVISION
    return X, np.linalg.inv(factorial(degree) * basis)

"""What an equation's links read, as an affine map of u. Every function is collective.

The unknowns of all regimes are numbered node by node.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from firedrake import Constant, Function, VectorFunctionSpace
from mpi4py import MPI
from scipy.sparse import csr_array, vstack
from ufl.core.expr import Expr

from ...elements.elements import Elements
from ...geometry.cells import Cells, lagrange
from ...geometry.fields import function_of
from ...geometry.points import Points
from ...kernels.pointwise import Pointwise
from ...problems.coupling.laws import (
    DiscreteLaw,
    coarsest_rule,
)
from ...problems.data.parameters import Parameters
from ...problems.equation import Equation
from ...stencils.sums import rows_of
from ...support.parallel import anywhere, total
from ..sides.boundary import Boundary
from . import short_jumps
from .formulas import NodalFormula, chunks, places_by
from .landings import Landed, Landings
from .size_rules import AFFORDABLE, rule_for

# Each landing is several entries of a matrix, of 12 bytes each.
MOST_LANDINGS = 30_000_000
# A link with more landings would fill a factorisation, so a Krylov method applies it.
_FEW_SIZES = 2
# This part of c is what rounding leaves of the links' weights in it.
_ROUND_OFF = 1e-14

Basis = Callable[[Landed], tuple[np.ndarray, np.ndarray]]
"""Gives the nodes round each landing, and the factors of u there."""


def kernel_of(
    name: str, expressions: Sequence[Expr | None], size: Constant | None
) -> Pointwise:
    """Return the kernel of a `NodalFormula`, with None left out."""
    given = [e for e in expressions if e is not None]
    return Pointwise(given, [Constant(0.0) if size is None else size], f"`{name}`")


def check_room(comm: MPI.Comm, name: str, landings: int) -> None:
    """Raise `ValueError` if so many landings on each rank are too many."""
    if (count := total(comm, landings)) > MOST_LANDINGS:
        raise ValueError(
            f"`{name}` needs u at {count:,.0f} landings, one for each node, size and "
            f"tabulated control, and the limit is {MOST_LANDINGS:,}. Give fewer sizes "
            "or `samples`, or a coarser mesh."
        )


class LinkKernels:
    """The kernels of an equation's links, which serve every mesh."""

    def __init__(self, equation: Equation) -> None:
        coupling = equation.coupling
        self.links = coupling.links
        self.fewest_sizes = np.array(
            [len(coarsest_rule(link.law, equation.jet.d).sizes) for link in self.links]
        )
        self.weights = Pointwise(
            [link.weight for link in self.links], [equation.jet.alpha]
        )
        self.landings = {
            k: kernel_of("jumps", [link.to], link.size)
            for k, link in enumerate(self.links)
            if link.to is not None
        }

    def read(self, nodes: Points, parameters: Parameters) -> dict[int, NodalFormula]:
        """Return the formula of each link that has landings."""
        sizes = sum(self.fewest_sizes[k] for k in self.landings)
        check_room(nodes.mesh.comm, "jumps", len(nodes.x) * sizes)
        return {
            k: NodalFormula.at(kernel.bind(parameters), nodes)
            for k, kernel in self.landings.items()
        }

    def has_short_jumps(self, elements: Elements, parameters: Parameters) -> bool:
        """Return whether most of some link's jumps are shorter than a node spacing."""
        cells, d = elements.cells, elements.d
        spacing = (cells.volumes ** (1 / d) / elements.degree)[:, None]
        spacing = np.broadcast_to(spacing, elements.V.cell_node_map().values.shape)
        spacing = cells.at_nodes(elements.V, spacing)
        for k, formula in self.read(elements.nodes, parameters).items():
            rule = coarsest_rule(self.links[k].law, d)
            z = places_by(formula, rule, cells.comm) - formula.x[:, None]
            lengths = np.linalg.norm(z, axis=2)
            short = (0 < lengths) & (lengths < spacing[:, None])
            if total(cells.comm, short @ rule.weights) > elements.V.dim() / 2:
                return True
        return False


class _Block(NamedTuple):
    """What one link reads at a rank's nodes.

    Attributes
    ----------
    landing, staying
        The factors of u at the landings, and at and round the node itself.
    drift, far
        As in `Links`.
    beyond
        The landings beyond a side that gives u, with their nodes and probabilities.
    """

    landing: csr_array
    staying: csr_array
    drift: np.ndarray
    far: bool
    beyond: tuple[Landed, np.ndarray, np.ndarray]


def _block(
    rule: DiscreteLaw,
    formula: NodalFormula,
    own: slice,
    landings: Landings,
    basis: Basis | None,
) -> _Block:
    """Return a jump's block. Without a `basis`, it is that of a Markov chain."""
    (count, d), columns = formula.x.shape, len(landings.node_set.x)
    drift, diffusion = np.zeros((count, d)), np.zeros((count, d * d))
    comm, stays, parts, beyond = (
        landings.boundary_nodes.elements.comm,
        np.zeros(count),
        [],
        [],
    )
    for rows in chunks(comm, count, len(rule.sizes)):
        y = places_by(formula.of_nodes(rows), rule, comm)
        row = np.arange(len(rows), dtype=np.int32).repeat(len(rule.sizes))
        chances = np.tile(rule.weights, len(rows))
        if basis:
            ends, weights = basis(landed := landings(y.reshape(-1, d)))
        else:
            landed, shares, drift[rows], diffusion[rows] = short_jumps.split(
                landings, own.start + rows, y, rule.weights
            )
            ends, weights = landed.ends, landed.weights
            stays[rows] = np.bincount(row, chances * shares, len(rows))
            chances = chances * (1 - shares)
        out = landed.side >= 0
        beyond.append([part[out] for part in (*landed, rows[row], chances)])
        places = row.repeat(ends.shape[1]), ends.ravel().astype(np.int32)
        entries = (weights * (chances * ~out)[:, None]).ravel(), places
        parts.append(csr_array(entries, (len(rows), columns)))
    staying = rows_of(stays[:, None], own.start, columns)
    if diffusion.any():
        staying += short_jumps.diffusion_matrix(landings.stencils, own, diffusion)
    landing = vstack(parts, "csr")
    landing.eliminate_zeros()
    far = total(comm, landing.nnz) > _FEW_SIZES * ends.shape[1] * columns
    *outside, node, chances = map(np.concatenate, zip(*beyond, strict=True))
    return _Block(landing, staying, drift, far, (Landed(*outside), node, chances))


class Links:
    """The links at a range of nodes, of which there are `count` on all ranks.

    Attributes
    ----------
    matrix, offsets
        They give the linked values by (link, node).
    drift
        By (node, link), the mean of the short jumps that `matrix` leaves out: a linked
        value lacks drift·∇u. The chain adds it to b before it takes the upwind slopes,
        so that a compensating b cancels it. With a `basis` it is zero.
    far
        Whether each link's landings are left out of a factorisation.
    """

    matrix: csr_array
    drift: np.ndarray
    far: np.ndarray
    _near: csr_array
    _beyond: dict[int, tuple[Landed, np.ndarray, np.ndarray]]

    def __init__(
        self,
        kernels: LinkKernels,
        formulas: dict[int, NodalFormula],
        own: slice,
        regime: tuple[int, int],
        landings: Landings | None,
        boundary: Boundary,
        basis: Basis | None = None,
        earlier: Self | None = None,
    ) -> None:
        self._kernels, self._formulas, self._own = kernels, formulas, own
        comm, rows = boundary.partition.facets.cells.comm, own.stop - own.start
        moved = not earlier or any(
            f.is_unlike(earlier._formulas[k]) for k, f in formulas.items()
        )
        if earlier and not anywhere(comm, moved):
            self.matrix, self._beyond = earlier.matrix, earlier._beyond
            self.drift, self.far, self._near = earlier.drift, earlier.far, earlier._near
        else:
            self._find(regime, landings, basis, boundary.partition.facets.cells)
        self.offsets = np.zeros((len(self.far), rows))
        for k, (landed, node, shares) in self._beyond.items():
            self.offsets[k] = np.bincount(node, shares * landed.given(boundary), rows)

    def _find(
        self,
        regime: tuple[int, int],
        landings: Landings | None,
        basis: Basis | None,
        cells: Cells,
    ) -> None:
        (j, regimes), nodes = regime, np.arange(self._own.start, self._own.stop)
        count, links = cells.comm.allreduce(len(nodes)), self._kernels.links
        # By the mesh alone, so that a solve of a higher degree has as many sizes.
        fewest = lagrange(cells.mesh, 1).dim() * 2**cells.d * self._kernels.fewest_sizes
        self.drift, self._beyond = np.zeros((len(nodes), len(links), cells.d)), {}
        self.far, whole, near = np.zeros(len(links), bool), [], []
        for k, link in enumerate(links):
            if link.regime is not None:
                same = rows_of(np.ones((len(nodes), 1)), self._own.start, count)
                whole.append(_in_regime(same, link.regime, regimes))
                near.append(whole[-1])
                continue
            assert landings
            formula = self._formulas[k]
            refinement = AFFORDABLE / fewest[[*self._formulas]].sum()
            rule = rule_for(link.law, formula, landings, refinement)
            block = _block(rule, formula, self._own, landings, basis)
            self.drift[:, k], self.far[k], self._beyond[k] = block[2:]
            whole.append(_in_regime(block.landing + block.staying, j, regimes))
            near.append(
                _in_regime(block.staying, j, regimes) if self.far[k] else whole[-1]
            )
        self.matrix, self._near = vstack(whole, "csr"), vstack(near, "csr")

    def __call__(self, all_regimes: np.ndarray) -> np.ndarray:
        """Return the linked values by (node, link), given u by (node, regime)."""
        return (
            (self.matrix @ all_regimes.ravel()).reshape(self.offsets.shape)
            + self.offsets
        ).T.copy()

    def weighted(self, weights: np.ndarray, whole: bool = True) -> csr_array:
        """Return the matrix of Σ weight × linked; unless `whole`, without the `far`."""
        rows, count = weights.shape
        columns = np.arange(rows)[:, None] + rows * np.arange(count)
        mixing = csr_array(
            (weights.flatten(), columns.ravel(), count * np.arange(rows + 1)),
            (rows, rows * count),
        )
        mixing.eliminate_zeros()
        return mixing @ (self.matrix if whole else self._near)


def _in_regime(matrix: csr_array, j: int, regimes: int) -> csr_array:
    """Return a matrix on one regime's nodes as one on the unknowns of all."""
    entries = matrix.data, matrix.indices * regimes + j, matrix.indptr
    return csr_array(entries, (matrix.shape[0], matrix.shape[1] * regimes))


def net_of(c: np.ndarray, leaving: np.ndarray | float) -> np.ndarray:
    """Return the part of c that is not the sum of the links' weights."""
    return (c - leaving) * (abs(c - leaving) > _ROUND_OFF * abs(c))


def as_function(elements: Elements, linked: np.ndarray) -> Function:
    """Return linked values at the nodes as a Function."""
    V = VectorFunctionSpace(elements.mesh, "CG", elements.degree, dim=linked.shape[1])
    return function_of(V, linked)

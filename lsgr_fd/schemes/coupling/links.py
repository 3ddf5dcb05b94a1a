"""The linked values of an equation, as an affine map of u.

A link's value is u in another regime, or the mean of u(to(x, z)) over a jump's sizes z.
The unknowns of all regimes are numbered node by node. Every function is collective.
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
from ...problems.coupling.laws import DiscreteLaw, coarsest_rule
from ...problems.data.parameters import Parameters
from ...problems.equation import Equation
from ...stencils.sums import rows_of
from ...support.halos import DistributedMatrix, Numbering
from ...support.parallel import anywhere, largest, total
from ..sides.boundary import Boundary
from . import short_jumps
from .formulas import NodalFormula, chunks, destinations
from .landings import Landings, LocatedLandings
from .size_rules import AFFORDABLE, rule_for

# The most landings on a rank, by dimension. Each is a cell's worth of entries in a
# matrix, and so is each of the error estimate's: under 10 GB and a few minutes in all.
MOST_LANDINGS = {1: 30_000_000, 2: 15_000_000, 3: 4_000_000}
# A link with more landings to a node is `far`: it would fill a factorisation, so a
# Krylov method applies it.
_FEW_SIZES = 2
# c less the links' weights is round-off below this part of c.
_ROUND_OFF = 1e-14

Basis = Callable[[LocatedLandings], tuple[np.ndarray, np.ndarray]]
"""Gives the nodes of each landing's cell, and their basis functions there."""


def kernel_of(
    name: str, expressions: Sequence[Expr | None], size: Constant | None
) -> Pointwise:
    """Return the kernel of a `NodalFormula`, with None left out."""
    given = [e for e in expressions if e is not None]
    return Pointwise(given, [Constant(0.0) if size is None else size], f"`{name}`")


def check_room(comm: MPI.Comm, d: int, name: str, landings: int) -> None:
    """Raise `ValueError` if any rank has too many landings, in this dimension."""
    if (count := largest(comm, landings)) > MOST_LANDINGS[d]:
        raise ValueError(
            f"`{name}` needs u at {count:,.0f} landings, one for each node, size and "
            f"tabulated control, and the limit is {MOST_LANDINGS[d]:,} on a rank. Give "
            "fewer sizes or `samples`, a coarser mesh, or more ranks."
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
        # At most those of degree 2 are counted, so that the estimate is not refused.
        mesh, (count, d) = nodes.mesh, nodes.x.shape
        count = min(count, 2**d * mesh.num_vertices())
        check_room(mesh.comm, d, "jumps", count * sizes)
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
            z = destinations(formula, rule, cells.comm) - formula.x[:, None]
            lengths = np.linalg.norm(z, axis=2)
            short = (0 < lengths) & (lengths < spacing[:, None])
            if total(cells.comm, short @ rule.weights) > elements.V.dim() / 2:
                return True
        return False


class _Block(NamedTuple):
    """The rows of one jump, at this rank's nodes.

    Attributes
    ----------
    parts, local
        The matrix of the linked values, in batches of rows; and its part that is the
        short jumps' diffusion.
    drift, far
        As in `Links`.
    beyond
        The landings beyond a Dirichlet side, with their nodes and probabilities.
    """

    parts: list[csr_array]
    local: csr_array
    drift: np.ndarray
    far: bool
    beyond: tuple[LocatedLandings, np.ndarray, np.ndarray]


def _block(
    rule: DiscreteLaw,
    formula: NodalFormula,
    regime: tuple[int, int],
    landings: Landings,
    basis: Basis | None,
) -> _Block:
    """Return a jump's rows. Without a `basis`, they are monotone."""
    (count, d), numbering = formula.x.shape, landings.node_set.numbering
    columns = numbering.size
    drift, diffusion = np.zeros((count, d)), np.zeros((count, d * d))
    comm = landings.boundary_nodes.elements.comm
    short, parts, beyond = np.zeros(count), [], []
    for rows in (batches := chunks(comm, count, len(rule.sizes))):
        y = destinations(formula.of_nodes(rows), rule, comm)
        row = np.arange(len(rows), dtype=np.int32).repeat(len(rule.sizes))
        probabilities = np.tile(rule.weights, len(rows))
        if basis:
            landed = landings(y.reshape(-1, d))
            ends, weights = basis(landed)
        else:
            landed, shares, drift[rows], diffusion[rows] = short_jumps.split(
                landings, rows, y, rule.weights
            )
            ends, weights = landed.ends, landed.weights
            short[rows] = np.bincount(row, probabilities * shares, len(rows))
            probabilities = probabilities * (1 - shares)
        out = landed.side >= 0
        beyond.append([part[out] for part in (*landed, rows[row], probabilities)])
        places = row.repeat(ends.shape[1]), ends.ravel().astype(np.int32)
        entries = (weights * (probabilities * ~out)[:, None]).ravel(), places
        parts.append(csr_array(entries, (len(rows), columns)))
        parts[-1].eliminate_zeros()
    local = rows_of(short[:, None], numbering.first, columns)
    if anywhere(comm, diffusion):
        matrix, mirrored = short_jumps.diffusion_matrix(landings.stencils, diffusion)
        local += matrix
        # No equation reads these rows on a Dirichlet side, but the control does.
        drift -= mirrored * landings.on_a_dirichlet_side[:, None]
    stored = total(comm, sum(part.nnz for part in parts))
    far = stored > _FEW_SIZES * ends.shape[1] * columns
    # A batch at a time, since the whole matrix may be most of a solve's memory.
    for k, rows in enumerate(batches):
        parts[k] = _in_regime(parts[k] + local[rows], *regime)
    *outside, node, probabilities = map(np.concatenate, zip(*beyond, strict=True))
    local = _in_regime(local, *regime)
    return _Block(
        parts, local, drift, far, (LocatedLandings(*outside), node, probabilities)
    )


def _assembled(
    kernels: LinkKernels,
    formulas: dict[int, NodalFormula],
    numbering: Numbering,
    regime: tuple[int, int],
    landings: Landings | None,
    basis: Basis | None,
    cells: Cells,
) -> tuple[DistributedMatrix, csr_array, np.ndarray, np.ndarray, dict, dict]:
    """Return the matrix with and without the far links, and the rest of `_Block`."""
    regimes, count, links = regime[1], numbering.count, kernels.links
    identity = rows_of(np.ones((count, 1)), numbering.first, numbering.size)
    # The nodes are counted at degree 2, so that every degree has as many sizes.
    nodes = lagrange(cells.mesh, 1).dim() * 2**cells.d
    fewest = nodes * kernels.fewest_sizes[[*formulas]].sum()
    drift, far = np.zeros((count, len(links), cells.d)), np.zeros(len(links), bool)
    whole, near, beyond, rules = [], [], {}, {}
    for k, link in enumerate(links):
        if link.regime is not None:
            parts = [_in_regime(identity, link.regime, regimes)]
        else:
            assert landings
            rules[k] = rule_for(
                link.law, formulas[k], landings, AFFORDABLE / fewest, monotone=not basis
            )
            block = _block(rules[k], formulas[k], regime, landings, basis)
            drift[:, k], far[k], beyond[k] = block.drift, block.far, block.beyond
            parts = block.parts
        whole += parts
        near += [block.local] if far[k] else parts
    unknowns = Numbering(cells.comm, count * regimes)
    return (
        DistributedMatrix(vstack(whole, "csr"), unknowns),
        vstack(near, "csr"),
        drift,
        far,
        beyond,
        rules,
    )


class Links:
    """The links at this rank's nodes, in the regime j of some number.

    The matrices of `earlier` links are used again if no landing has moved.

    Attributes
    ----------
    matrix, offsets
        The linked values are matrix @ u + offsets, by (link, node). Its columns have
        global numbers.
    drift
        By (node, link), the mean of the short jumps that `matrix` leaves out: a linked
        value lacks drift·∇u. The chain adds it to b before upwinding, so that a
        compensating b cancels it. With a `basis` it is zero.
    far
        Whether each link's landings are left out of a factorisation.
    formulas, rules, beyond
        For each link that is a jump: its landings, the quadrature rule for its sizes,
        and `_Block.beyond`.
    """

    def __init__(
        self,
        kernels: LinkKernels,
        formulas: dict[int, NodalFormula],
        numbering: Numbering,
        regime: tuple[int, int],
        landings: Landings | None,
        boundary: Boundary,
        basis: Basis | None = None,
        earlier: Self | None = None,
    ) -> None:
        self.formulas, cells = formulas, boundary.partition.facets.cells
        moved = not earlier or any(
            f.differs_from(earlier.formulas[k]) for k, f in formulas.items()
        )
        if earlier and not anywhere(cells.comm, moved):
            self._assembled: tuple = earlier._assembled
        else:
            self._assembled = _assembled(
                kernels, formulas, numbering, regime, landings, basis, cells
            )
        self.product, self.near, self.drift, self.far, self.beyond, self.rules = (
            self._assembled
        )
        self.matrix = self.product.rows
        self.offsets = np.zeros((len(self.far), count := len(self.drift)))
        for k, (landed, node, shares) in self.beyond.items():
            self.offsets[k] = np.bincount(node, shares * landed.given(boundary), count)

    def __call__(self, all_regimes: np.ndarray) -> np.ndarray:
        """Return the linked values by (node, link), given u by (node, regime)."""
        values = (self.product @ all_regimes.ravel()).reshape(self.offsets.shape)
        return (values + self.offsets).T.copy()

    def weighted(self, weights: np.ndarray, whole: bool = True) -> csr_array:
        """Return the matrix of Σ weight × linked; unless `whole`, without the `far`."""
        rows, count = weights.shape
        columns = np.arange(rows)[:, None] + rows * np.arange(count)
        mixing = csr_array(
            (weights.flatten(), columns.ravel(), count * np.arange(rows + 1)),
            (rows, rows * count),
        )
        mixing.eliminate_zeros()
        return mixing @ (self.matrix if whole else self.near)


def _in_regime(matrix: csr_array, j: int, regimes: int) -> csr_array:
    """Return a matrix on one regime's nodes as one on the unknowns of all."""
    columns, starts = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    entries = matrix.data, columns * regimes + j, starts
    return csr_array(entries, (matrix.shape[0], matrix.shape[1] * regimes))


def net_of(c: np.ndarray, leaving: np.ndarray | float) -> np.ndarray:
    """Return the discount: c less the rate of `leaving` by the links."""
    return (c - leaving) * (abs(c - leaving) > _ROUND_OFF * abs(c))


def as_function(elements: Elements, linked: np.ndarray) -> Function:
    """Return linked values at the nodes as a Function."""
    V = VectorFunctionSpace(elements.mesh, "CG", elements.degree, dim=linked.shape[1])
    return function_of(V, linked)

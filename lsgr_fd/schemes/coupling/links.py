"""What an equation's links read, as an affine map of u. Every function is collective.

The unknowns of all regimes are numbered node by node.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from firedrake import Constant, Function, VectorFunctionSpace
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array, vstack
from ufl.core.expr import Expr

from ...elements.elements import Elements
from ...geometry.fields import function_of
from ...geometry.points import Points
from ...kernels.pointwise import Pointwise
from ...problems.data.parameters import Parameters
from ...problems.equation import Equation
from ...support.parallel import anywhere, require_finite, total
from ..sides.boundary import Boundary
from .landings import Landed, Landings

# Each landing takes some 200 bytes while it is found.
MOST_LANDINGS = 30_000_000
# A link with more sizes would fill a factorisation, so a Krylov method applies it.
_FEW_SIZES = 2
# This part of c is what rounding leaves of the links' weights in it.
_ROUND_OFF = 1e-14

Basis = Callable[[Landed], tuple[np.ndarray, np.ndarray]]
"""Gives the nodes round each landing, and the factors of u there."""


class Formula(NamedTuple):
    """Expressions in x and a size, with their Functions read at some nodes."""

    kernel: Pointwise
    x: np.ndarray
    fields: np.ndarray
    constants: np.ndarray

    @classmethod
    def at(cls, kernel: Pointwise, nodes: Points) -> Self:
        """Return a kernel with its data read at the nodes."""
        return cls(kernel, nodes.x, kernel.fields(nodes), kernel.constants())

    def of_nodes(self, rows: np.ndarray) -> Self:
        """Return it at some of the nodes."""
        return self._replace(x=self.x[rows], fields=self.fields[rows])

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        """Return the values by (node, size), given sizes by (node or 1, size, side)."""
        count, (_, each, width) = len(self.x), sizes.shape
        x, fields = (a.repeat(each, axis=0) for a in (self.x, self.fields))
        sizes = np.broadcast_to(sizes, (count, each, width)).reshape(-1, width)
        return self.kernel.run(x, fields, sizes).reshape(count, each, self.kernel.width)

    def is_unlike(self, other: "Formula") -> bool:
        """Return whether another, of the same kernel, may have other values."""
        return not all(map(np.array_equal, self[1:], other[1:]))


def kernel_of(
    name: str, expressions: Sequence[Expr | None], size: Constant | None
) -> Pointwise:
    """Return the kernel of a `Formula`; it leaves out None, and takes any one size."""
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
        self.weights = Pointwise(
            [link.weight for link in self.links], [equation.jet.alpha]
        )
        self.landings = {
            k: kernel_of("jumps", [link.to], link.size)
            for k, link in enumerate(self.links)
            if link.to is not None
        }

    def read(self, nodes: Points, parameters: Parameters) -> dict[int, Formula]:
        """Return the formula of each link that has landings."""
        check_room(
            nodes.mesh.comm,
            "jumps",
            len(nodes.x) * sum(len(self.links[k].law[0]) for k in self.landings),
        )
        return {
            k: Formula.at(kernel.bind(parameters), nodes)
            for k, kernel in self.landings.items()
        }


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
        Whether each link is left out of a factorisation.
    """

    matrix: csr_array
    _beyond: dict[int, tuple[Landed, np.ndarray, np.ndarray]]

    def __init__(
        self,
        kernels: LinkKernels,
        formulas: dict[int, Formula],
        own: slice,
        regime: tuple[int, int],
        landings: Landings | None,
        boundary: Boundary,
        basis: Basis | None = None,
        earlier: Self | None = None,
    ) -> None:
        self._kernels, self._formulas, self._own = kernels, formulas, own
        self.far = np.array([len(link.law[0]) > _FEW_SIZES for link in kernels.links])
        comm, rows = boundary.rim.facets.cells.comm, own.stop - own.start
        moved = not earlier or any(
            f.is_unlike(earlier._formulas[k]) for k, f in formulas.items()
        )
        if earlier and not anywhere(comm, moved):
            self.matrix, self._beyond = earlier.matrix, earlier._beyond
        else:
            self._find(regime, landings, basis, comm)
        self.drift = np.zeros((rows, len(self.far), boundary.rim.facets.cells.d))
        self.offsets = np.zeros((len(self.far), rows))
        for k, (landed, node, shares) in self._beyond.items():
            self.offsets[k] = np.bincount(node, shares * landed.given(boundary), rows)

    def _find(
        self,
        regime: tuple[int, int],
        landings: Landings | None,
        basis: Basis | None,
        comm: MPI.Comm,
    ) -> None:
        (j, regimes), nodes = regime, np.arange(self._own.start, self._own.stop)
        shape, blocks = (len(nodes), comm.allreduce(len(nodes)) * regimes), []
        self._beyond = {}
        for k, link in enumerate(self._kernels.links):
            if link.regime is not None:
                entries = (
                    np.ones(len(nodes)),
                    (np.arange(len(nodes)), nodes * regimes + link.regime),
                )
                blocks.append(coo_array(entries, shape).tocsr())
                continue
            assert landings
            (sizes, law), formula = link.law, self._formulas[k]
            y = formula(sizes.reshape(1, len(sizes), -1))
            require_finite(comm, "jumps.to", y.sum(axis=1), formula.x)
            landed = landings(y.reshape(-1, y.shape[2]))
            ends, weights = basis(landed) if basis else (landed.ends, landed.weights)
            node = np.arange(len(nodes)).repeat(len(law))
            shares = np.tile(law, len(nodes))
            out = landed.side >= 0
            entries = (
                (weights * (shares * ~out)[:, None]).ravel(),
                (node.repeat(ends.shape[1]), ends.ravel() * regimes + j),
            )
            blocks.append(coo_array(entries, shape).tocsr())
            self._beyond[k] = (
                Landed(*(part[out] for part in landed)),
                node[out],
                shares[out],
            )
        self.matrix = vstack(blocks, "csr")
        self.matrix.eliminate_zeros()

    def __call__(self, everyone: np.ndarray) -> np.ndarray:
        """Return the linked values by (node, link), given u by (node, regime)."""
        return (
            (self.matrix @ everyone.ravel()).reshape(self.offsets.shape) + self.offsets
        ).T.copy()

    def weighted(self, weights: np.ndarray, whole: bool = True) -> csr_array:
        """Return the matrix of Σ weight × linked; unless `whole`, without the `far`."""
        rows, count = weights.shape
        weights = weights * (whole | ~self.far)
        columns = np.arange(rows)[:, None] + rows * np.arange(count)
        mixing = csr_array(
            (weights.ravel(), columns.ravel(), count * np.arange(rows + 1)),
            (rows, rows * count),
        )
        mixing.eliminate_zeros()
        return mixing @ self.matrix


def net_of(c: np.ndarray, leaving: np.ndarray | float) -> np.ndarray:
    """Return the part of c that is not the sum of the links' weights."""
    return (c - leaving) * (abs(c - leaving) > _ROUND_OFF * abs(c))


def as_function(elements: Elements, linked: np.ndarray) -> Function:
    """Return linked values at the nodes as a Function."""
    V = VectorFunctionSpace(elements.mesh, "CG", elements.degree, dim=linked.shape[1])
    return function_of(V, linked)

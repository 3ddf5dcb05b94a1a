"""The weak forms of all regimes as one system. Every method is collective.

Each form reads its linked values as a Function. Its matrix gains their derivative: the
test functions of N, times the links' weights, times the links' own matrix.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array, csr_array, diags_array, vstack

from ...chains.web import numbers_of, webs_of
from ...elements.elements import Elements
from ...elements.integrals import Integral
from ...geometry.points import Location
from ...kernels.equation import Evaluator
from ...kernels.pointwise import shared
from ...problems.data.parameters import Parameters
from ...solvers.discrete import Structure
from ...support.parallel import gathered
from ...support.sparse import Rows, interleaved
from ..coupling.landings import Landed, Landings
from ..coupling.links import LinkKernels, Links, as_function, net_of
from ..model import Model
from ..monotone.levels import Walls
from ..stage import Stage
from ..weak.discretisation import Residual, WeakForm


class Member:
    """The weak form of the regime j of some number, with its data as they were read.

    Attributes
    ----------
    linked
        The Function that the form reads, if it has links.
    """

    def __init__(
        self, model: Model, elements: Elements, regime: tuple[int, int]
    ) -> None:
        self.model, self.elements, self._regime = model, elements, regime
        count = len(model.equation.coupling.links)
        self.linked = (
            as_function(elements, np.zeros((len(elements.zero()), count)))
            if count
            else None
        )
        self.form = WeakForm(model.kernels.reading(self.linked), elements)
        self._assembler = self.form.assembler()
        self._block = self._assembler.allocate("aij")
        end = elements.comm.scan(own := elements.V.node_set.size)
        self._own, self._landings = slice(end - own, end), None
        if any(link.to is not None for link in model.equation.coupling.links):
            web = webs_of(elements.cells, elements.V)[0]
            self._landings = Landings(
                web, np.arange(len(web.x)), Walls(elements, self.form.boundary)
            )
        self.links: Links | None = None
        self._read()

    def _read(self) -> None:
        if self.linked is None:
            return
        kernels, elements = self.model.compiled(LinkKernels), self.elements

        def basis(landed: Landed) -> tuple[np.ndarray, np.ndarray]:
            return Location(elements.mesh, landed.stops).basis(elements.V)

        formulas = kernels.read(elements.nodes, self.model.parameters)
        self.links = Links(
            kernels,
            formulas,
            self._own,
            self._regime,
            self._landings,
            self.form.boundary,
            basis,
            self.links,
        )

    def bind(self, parameters: Parameters) -> Self:
        """Return it for these values of the data."""
        other = copy.copy(self)
        other.model, other.form = (
            self.model.bind(parameters),
            self.form.bind(parameters),
        )
        other._read()
        return other

    def show(self, everyone: np.ndarray) -> None:
        """Let `linked` hold the values for this u, by (node, regime)."""
        if self.links and self.linked is not None:
            self.linked.dat.data[:] = self.links(everyone).reshape(
                self.linked.dat.data.shape
            )

    def linearise(
        self, z: np.ndarray, everyone: np.ndarray
    ) -> tuple[Residual, list[np.ndarray]]:
        """Return the equations, and the links' weights at each of their `sources`."""
        self.show(everyone)
        at = (
            self.form.resampled(self.model.parameters) if self.links else self.form
        ).linearise(z, Stage())
        return at, [*map(self._weights, self._evaluators(at))] if self.links else []

    def _evaluators(self, at: Residual) -> Iterator[Evaluator]:
        yield at.discretisation.evaluator(at.stage)
        for side, term in zip(at.discretisation.boundary.sides, at.sides, strict=True):
            if term and term.source:
                yield side.evaluate

    def _weights(self, at: Evaluator) -> np.ndarray:
        kernel = self.model.compiled(LinkKernels).weights.bind(self.model.parameters)
        return kernel(
            at.points, at.controls if self.model.equation.controls else shared(0)
        )

    def vector(self, at: Residual) -> np.ndarray:
        """Return the residual, with a row for each node."""
        self._assembler.vector(at, out := self._block.createVecLeft())
        return out.array_r.reshape(at.z.shape).copy()

    def block(self, at: Residual) -> csr_array:
        """Return this rank's rows of the matrix, for fixed linked values."""
        self._assembler.matrix(at, self._block)
        starts, columns, values = self._block.getValuesCSR()
        return csr_array((values, columns, starts), (at.z.size, self._block.size[1]))

    def by_links(
        self, at: Residual, weights: list[np.ndarray]
    ) -> tuple[csr_array, csr_array]:
        """Return the derivatives of u's rows through the near links, and the far."""
        assert self.links
        comm, links, count = self.elements.comm, self.links, self.elements.V.dim()
        by_linked = comm.allreduce(sum(map(self._by_linked, at.sources(), weights)))[
            self._own
        ]
        by_linked = diags_array(1.0 * ~self.form.boundary.held[: len(at.z)]) @ by_linked
        # Each rank has its rows by (link, node).
        rows, every = len(at.z), links.matrix
        if comm.size > 1:
            blocks = comm.allgather(
                [every[k * rows : (k + 1) * rows] for k in range(len(links.far))]
            )
            every = vstack(
                [block for link in zip(*blocks, strict=True) for block in link], "csr"
            )
        near, far = (
            by_linked @ diags_array(np.repeat(1.0 * kept, count))
            for kept in (~links.far, links.far)
        )
        near.eliminate_zeros()
        far.eliminate_zeros()
        return near @ every, far @ every

    def _by_linked(self, source: Integral, weights: np.ndarray) -> csr_array:
        """Return an integral's derivative by the linked values, by (link, node)."""
        region, V, d = source.region, self.elements.V, self.elements.d
        loads = source.loads(np.zeros((len(weights), 1 + d, 1 + d)))[..., 0]
        tested = region.tested(V, region.measure[:, None] * loads)
        weights, nodes = region.by_entity(weights), numbers_of(V)[region.cell]
        cell, link = np.nonzero(weights.any(axis=1))
        trial = np.broadcast_to(region.tables(V)[:, :, 0], tested.shape)[cell]
        local = (tested[cell] * weights[cell, :, link][..., None]).swapaxes(
            1, 2
        ) @ trial
        rows, columns = np.broadcast_arrays(
            nodes[cell, :, None], (nodes[cell] + V.dim() * link[:, None])[:, None]
        )
        shape = V.dim(), V.dim() * weights.shape[2]
        return coo_array(
            (local.ravel(), (rows.ravel(), columns.ravel())), shape
        ).tocsr()


@dataclass(frozen=True, eq=False)
class Forms:
    """All regimes' forms. An iterate has the row (u, g) of each, side by side."""

    members: list[Member]

    @cached_property
    def structure(self) -> Structure:
        """What does not depend on the data."""
        own, count = (
            [member.form.structure for member in self.members],
            len(self.members),
        )
        return Structure(
            own[0].V,
            count * own[0].components,
            own[0].held,
            definite=False,
            affine=False,
            bounded=any(part.bounded for part in own),
            regimes=count,
            far=any(member.links.far.any() for member in self.members if member.links),
        )

    def assembler(self) -> Rows:
        """Return a new assembler of its linearisations."""
        V = self.structure.V
        return Rows(self.structure.components * V.node_set.size, V.mesh().comm)

    def linearise(self, z: np.ndarray, stage: Any = None) -> "Together":
        """Return the equations at z, with their weights fitted there."""
        return Together(self, z)

    def start(self, parts: list[np.ndarray]) -> "Together":
        """Return them at each regime's guess, with its obstacles and its data."""
        forms = [member.form for member in self.members]
        return self.linearise(
            np.hstack(
                [
                    form.prescribe(form.obstacles.clip(z) if form.obstacles else z)
                    for form, z in zip(forms, parts, strict=True)
                ]
            )
        )


@dataclass(frozen=True, eq=False)
class Together:
    """All regimes' equations at one iterate."""

    forms: Forms
    z: np.ndarray

    @cached_property
    def u(self) -> np.ndarray:
        """The values on all ranks, by (node, regime)."""
        elements = self.forms.members[0].elements
        return gathered(elements.comm, self.z[:, :: 1 + elements.d])

    @cached_property
    def _found(self) -> list[tuple[Residual, list[np.ndarray]]]:
        members = self.forms.members
        pairs = zip(members, np.split(self.z, len(members), axis=1), strict=True)
        return [member.linearise(z.copy(), self.u) for member, z in pairs]

    @property
    def parts(self) -> list[Residual]:
        """Each regime's equations."""
        return [at for at, _ in self._found]

    @property
    def discounts(self) -> list[np.ndarray]:
        """Each regime's c at the points, less the links' weights."""
        return [
            net_of(at.planes.coefficients[2], w[0].sum(axis=1) if w else 0)
            for at, w in self._found
        ]

    def moved(self, z: np.ndarray) -> "Together":
        """Return the equations at another iterate."""
        return Together(self.forms, z)

    def reweighed(self) -> Self:
        """Return the equations; their weights are fitted already."""
        return self

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the largest iterate, if there are obstacles."""
        if not self.forms.structure.bounded:
            return None
        ends = [
            at.bounds or [np.full_like(at.z, s * PETSc.INFINITY) for s in (-1, 1)]
            for at in self.parts
        ]
        least, most = map(np.hstack, zip(*ends, strict=True))
        return least, most

    @property
    def energy(self) -> float:
        """η²."""
        return sum(at.energy for at in self.parts)

    @property
    def residual(self) -> np.ndarray:
        """The rows."""
        return np.hstack([*map(Member.vector, self.forms.members, self.parts)])

    @cached_property
    def _blocks(self) -> tuple[list[csr_array], list[list[csr_array]]]:
        members, size, more = self.forms.members, self.parts[0].z.shape[1], []
        for member, (at, weights) in zip(members, self._found, strict=True):
            found = member.by_links(at, weights) if member.links else ()
            more.append(
                [
                    csr_array(
                        (m.data, m.indices * size, m.indptr),
                        (m.shape[0], m.shape[1] * size),
                    )
                    for m in found
                ]
            )
        return [*map(Member.block, members, self.parts)], more

    def matrix(self, whole: bool = True) -> csr_array:
        """Return this rank's rows; unless they are to be `whole`, without far links."""
        blocks, more = self._blocks
        return interleaved(
            blocks, [part[: 1 + whole] for part in more], self.parts[0].z.shape[1]
        )

    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does."""
        weights = (part.ravel() for _, found in self._found for part in found)
        return np.concatenate([*(at.signature() for at in self.parts), *weights])

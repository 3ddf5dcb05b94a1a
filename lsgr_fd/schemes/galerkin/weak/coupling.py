"""Several weak forms, or one with jumps, as one system. Every method is collective.

Each N reads the linked values ℓ = Lz + ℓ₀: u or g of the other unknowns, and u at the
landing points. For fixed ℓ each unknown, or regime, has its own weak form R. The matrix
is those forms' matrices plus (∂R/∂ℓ) L. An iterate z has every u and then every g.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array, csr_array
from ufl.classes import Grad

from ....elements.elements import Elements
from ....elements.integrals import Integral
from ....elements.linearised import generic_mixture
from ....geometry.points import Location
from ....kernels.derivatives import jacobian
from ....kernels.equation import Evaluator
from ....kernels.pointwise import Pointwise, shared
from ....problems.data.parameters import Parameters
from ....solvers.discrete import Structure
from ....stencils.node_set import node_sets_of, numbers_of
from ....support.halos import DistributedMatrix, Numbering, Route, local_rows
from ....support.parallel import anywhere
from ....support.sparse import Rows
from ...coupling.landings import Landings, LocatedLandings
from ...coupling.links import LinkKernels, Links, as_function, net_of
from ...model import Model
from ...monotone.levels import BoundaryNodes
from ...stage import Stage
from .discretisation import WeakForm, WeakIterate


class RegimeForm(WeakForm):
    """The weak form of one regime, with its links.

    `regime` is its number, and that of the columns in an iterate of all.
    """

    links: Links | None = None

    def __init__(
        self, model: Model, elements: Elements, regime: tuple[int, int]
    ) -> None:
        self._link_kernels, self._regime = model.compiled(LinkKernels), regime
        own = elements.V.node_set.size
        self._numbering = Numbering(elements.comm, own)
        if count := len(model.equation.coupling.links):
            self.linked = as_function(elements, np.zeros((own, count)))
        super().__init__(model.kernels.reading(self.linked), elements)
        self._assembler = self.assembler()
        self._block = self._assembler.allocate("aij")

    @cached_property
    def landings(self) -> Landings:
        """The location of points among the nodes."""
        node_set = node_sets_of(self.elements.cells, self.elements.V)[0]
        return Landings(
            node_set,
            node_set.numbering.numbers,
            BoundaryNodes(self.elements, self.boundary),
        )

    def _read(self) -> None:
        super()._read()
        if self.linked is None:
            return
        kernels, elements = self._link_kernels, self.elements

        def basis(landed: LocatedLandings) -> tuple[np.ndarray, np.ndarray]:
            return Location(elements.mesh, landed.stops).basis(elements.V)

        self.links = Links(
            kernels,
            kernels.read(elements.nodes, self.equation.parameters),
            self._numbering,
            self._regime,
            self.landings if kernels.landings else None,
            self.boundary,
            basis,
            self.links,
        )

    def reading(self, z: np.ndarray) -> Self:
        """Return the form with ℓ fixed for this iterate of all the regimes."""
        if not self.links:
            return self
        values = [(self.linked, self.links(z))]
        return self.resampled(self.equation.parameters.with_values(values))

    def link_weights(self, at: WeakIterate) -> list[np.ndarray]:
        """Return N's derivatives by ℓ at the points of each of the `sources`.

        They are by (point, link, value or gradient), and at the last controls.
        """
        if at.linear or not self.links:
            return []
        places = [(self._evaluate, at.linearised.state[:, : -self.elements.d])]
        places += [term.evaluated_at for term in at.sides if term and term.evaluated_at]
        return [self._by_links(*place) for place in places]

    def _by_links(self, best: Evaluator, state: np.ndarray) -> np.ndarray:
        equation, d = self.equation, self.elements.d
        if not equation.is_coupled:
            rates = self._link_kernels.weights.bind(equation.parameters)
            controls = best.controls if equation.controls else shared(0)
            return rates(best.points, controls)[..., None]
        kernel = self.kernels.compiled(
            "N", lambda: Pointwise([equation.residual], [equation.jet.state])
        )
        assert self.linked is not None
        by = [self.linked, Grad(self.linked)]
        by = by[: 1 + (by[1] in kernel.terminals)]
        found = jacobian(kernel, best.points, [state], by)[:, 0]
        found = np.nan_to_num(found, posinf=0, neginf=0)
        count = len(equation.coupling.links)
        values, slopes = np.split(found, [count], axis=1)
        slopes = slopes.reshape(len(found), count, d * (len(by) - 1))
        return np.concatenate([values[..., None], slopes], axis=2)

    def by_values(self, link_weights: list[np.ndarray]) -> np.ndarray:
        """Return those of the `link_weights` in the cells that are by a value of u."""
        count = self._regime[1] // (1 + self.elements.d)
        of_u = [(link.regime or 0) < count for link in self.equation.coupling.links]
        return link_weights[0][:, of_u, 0] if link_weights else np.zeros((1, 0))

    def vector(self, at: WeakIterate) -> np.ndarray:
        """Return R, with a row for each node."""
        out = self._block.createVecLeft()
        self._assembler.vector(at, out)
        return out.array_r.reshape(at.z.shape).copy()

    def block(self, at: WeakIterate) -> DistributedMatrix:
        """Return the matrix for fixed ℓ."""
        self._assembler.matrix(at, self._block)
        numbering = Numbering(self.elements.comm, at.z.size)
        return DistributedMatrix(local_rows(self._block), numbering)

    def by_linked(
        self, at: WeakIterate, weights: list[np.ndarray]
    ) -> DistributedMatrix:
        """Return ∂R/∂ℓ in the rows of u. Each rank has its ℓ by (link, node)."""
        nodes, count = self._numbering, weights[0].shape[1]
        parts = map(self._by_linked, at.sources(), weights)
        values, rows, columns, link = map(np.concatenate, zip(*parts, strict=True))
        ranks, place = nodes.owners(columns)
        sizes = np.array(nodes.comm.allgather(nodes.count))
        columns = (columns - place) * count + link * sizes[ranks] + place
        ranks, rows = nodes.owners(rows)
        values, rows, columns = map(
            Route(nodes.comm, ranks).sent, (values, rows, columns)
        )
        return DistributedMatrix(
            csr_array((values, (rows, columns)), (nodes.count, nodes.size * count)),
            Numbering(nodes.comm, nodes.count * count),
        )

    def through_links(self, by_linked: DistributedMatrix, whole: bool) -> csr_array:
        """Return this rank's rows of (∂R/∂ℓ) L, with the far links if `whole`."""
        assert self.links
        L = self.links.matrix if whole else self.links.near
        return by_linked.times(L, self._numbering.count * self._regime[1])

    def linked_transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return Lᵀ times loads by (node, link), as an iterate."""
        assert self.links
        found = self.links.product.transposed(loads.T.ravel())
        return found.reshape(len(loads), self._regime[1])

    def _by_linked(self, source: Integral, weights: np.ndarray) -> list[np.ndarray]:
        """Return one integral's entries, with the node of v, that of ℓ and the link."""
        region, V, d = source.region, self.elements.V, self.elements.d
        loads = source.loads(np.zeros((len(weights), 1 + d, 1 + d)))[..., 0]
        tested = region.tested(V, region.measure[:, None] * loads)
        tested *= ~self.boundary.dirichlet_mask[region.basis(V)[1]][:, None]
        weights, nodes = region.by_entity(weights), numbers_of(V)[region.cell]
        cell, link = np.nonzero(weights.any(axis=(1, 3)))
        local = np.zeros((len(cell), *2 * nodes.shape[1:]))
        for i, unit in enumerate(np.eye(weights.shape[3], 1 + d)):
            trial = region.tested(V, np.tile(unit, (len(loads), 1)))[cell]
            weighted = tested[cell] * weights[cell, :, link, i][..., None]
            local += weighted.swapaxes(1, 2) @ trial
        entries = local, nodes[cell, :, None], nodes[cell, None], link[:, None, None]
        return [a.ravel() for a in np.broadcast_arrays(*entries)]


class _Assembler(Rows):
    """Also applies a matrix whose far links would be too large to multiply out."""

    def product(self, at: "CoupledIterate", z: np.ndarray, out: PETSc.Vec) -> None:
        out.array[:] = at.product(z).ravel()


class CoupledForm:
    """The forms of all regimes, as one `Discretisation`."""

    def __init__(self, model: Model, elements: Elements) -> None:
        self.equation, self.elements = model.equation, elements
        self.members = [
            RegimeForm(member, elements, (j, len(model.members) * (1 + elements.d)))
            for j, member in enumerate(model.members)
        ]

    def bind(self, parameters: Parameters) -> Self:
        """Return it for these values of the data."""
        other = copy.copy(self)
        other.equation = self.equation.bind(parameters)
        other.members = [member.bind(parameters) for member in self.members]
        return other

    @property
    def structure(self) -> Structure:
        """What does not depend on the data."""
        members = self.members
        return Structure(
            self.elements.V,
            len(members) * (1 + self.elements.d),
            np.column_stack(
                [member.boundary.dirichlet_mask for member in members]
            ).ravel(),
            definite=False,
            affine=self.equation.affine,
            bounded=bool(self.equation.obstacles),
            regimes=len(members),
            far=any(member.links.far.any() for member in members if member.links),
        )

    def assembler(self) -> Rows:
        """Return a new assembler of its linearisations."""
        return _Assembler(
            len(self.members) * self.elements.zero().size, self.elements.comm
        )

    def prescribe(self, z: np.ndarray) -> np.ndarray:
        """Return the iterate with the values that the boundary gives it."""
        parts = self.elements.regimes(z)
        return self.elements.joined([*map(RegimeForm.prescribe, self.members, parts)])

    def at(self, z: np.ndarray) -> list[tuple[RegimeForm, np.ndarray]]:
        """Return each regime's form, with the ℓ of an iterate, and its part of that."""
        forms = [member.reading(z) for member in self.members]
        return [*zip(forms, self.elements.regimes(z), strict=True)]

    def linearise(
        self, z: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> "CoupledIterate":
        """Return the equations at z; uncoupled, if given each regime's `tangent`."""
        count = len(self.members)
        linearised = [None] * count if tangent is None else np.split(tangent, count)
        pairs = zip(self.at(z), linearised, strict=True)
        parts = [form.linearise(part, stage, own) for (form, part), own in pairs]
        return CoupledIterate.of(self, z, parts)


@dataclass(frozen=True, eq=False)
class CoupledIterate:
    """The equations of all regimes at one iterate; see `WeakIterate` for the members.

    `link_weights` has each regime's `RegimeForm.link_weights`.
    """

    discretisation: CoupledForm
    z: np.ndarray
    parts: Sequence[WeakIterate]
    link_weights: Sequence[list[np.ndarray]]

    @classmethod
    def of(cls, form: CoupledForm, z: np.ndarray, parts: Sequence[WeakIterate]) -> Self:
        """Return the system of equations whose controls have just been found."""
        return cls(form, z, parts, [at.discretisation.link_weights(at) for at in parts])

    @property
    def elements(self) -> Elements:
        """The spaces and the points."""
        return self.discretisation.elements

    @property
    def stage(self) -> Stage:
        """That of every regime."""
        return self.parts[0].stage

    def moved(self, z: np.ndarray, stage: Stage | None = None) -> Self:
        """Return the equations, with the same weights, at another iterate or stage."""
        parts = [
            replace(at, discretisation=form).moved(part, stage)
            for at, (form, part) in zip(
                self.parts, self.discretisation.at(z), strict=True
            )
        ]
        return self.of(self.discretisation, z, parts)

    def reweighted(self) -> Self:
        """Return the equations with γ, τ and S computed at this iterate."""
        return replace(self, parts=[at.reweighted() for at in self.parts])

    @property
    def discounts(self) -> list[np.ndarray]:
        """Each regime's c at the points, less the rate Σ wₖ of switches and jumps."""
        return [
            net_of(at.linearised.coefficients[2], at.discretisation.by_values(w).sum(1))
            for at, w in zip(self.parts, self.link_weights, strict=True)
        ]

    @property
    def is_cooperative(self) -> bool:
        """Whether each N grows with the other unknowns, and reads only their values."""
        return not any(
            anywhere(
                self.elements.comm,
                np.count_nonzero(w[0]) > (at.discretisation.by_values(w) > 0).sum(),
            )
            for at, w in zip(self.parts, self.link_weights, strict=True)
            if w
        )

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the largest iterate, if there are obstacles."""
        if not self.discretisation.equation.obstacles:
            return None
        free = np.full_like(self.parts[0].z, PETSc.INFINITY)
        least, most = zip(
            *(at.bounds or (-free, free) for at in self.parts), strict=True
        )
        return self.elements.joined(least), self.elements.joined(most)

    @property
    def energy(self) -> float:
        """η²."""
        return sum(at.energy for at in self.parts)

    @property
    def residual(self) -> np.ndarray:
        """R, with a row for each of this rank's nodes."""
        return self.elements.joined([at.discretisation.vector(at) for at in self.parts])

    @cached_property
    def derivatives(
        self,
    ) -> list[tuple[RegimeForm, DistributedMatrix, DistributedMatrix | None]]:
        """Each regime's form, its matrix for fixed ℓ, and ∂R/∂ℓ if it has links."""
        return [
            (
                form := at.discretisation,
                form.block(at),
                form.by_linked(at, w) if w else None,
            )
            for at, w in zip(self.parts, self.link_weights, strict=True)
        ]

    def product(self, z: np.ndarray) -> np.ndarray:
        """Return the matrix times an iterate."""
        parts, pairs = [], zip(self.derivatives, self.elements.regimes(z), strict=True)
        for (form, block, by_linked), own in pairs:
            parts.append(rows := (block @ own.ravel()).reshape(own.shape))
            if by_linked and form.links:
                rows[:, 0] += by_linked @ (form.links.product @ z.ravel())
        return self.elements.joined(parts)

    def matrix(self, whole: bool = True) -> csr_array:
        """Return this rank's rows; unless they are to be `whole`, without far links."""
        width, entries = self.z.shape[1], []
        fields = np.vstack(self.elements.regimes(np.arange(width)[None]))

        def add(matrix: coo_array, *kept: np.ndarray) -> None:
            # Its rows and its columns are by (node, one of these fields).
            places = zip((matrix.row, matrix.col), kept, strict=True)
            indices = (i // len(f) * width + f[i % len(f)] for i, f in places)
            entries.append((matrix.data, *indices))

        for (form, block, by_linked), own in zip(self.derivatives, fields, strict=True):
            add(block.rows.tocoo(), own, own)
            if by_linked is not None:
                add(
                    form.through_links(by_linked, whole).tocoo(),
                    own[:1],
                    np.arange(width),
                )
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = self.z.size, width * self.elements.V.dim()
        return coo_array((values, (rows, columns)), shape).tocsr()

    def signature(self) -> np.ndarray:
        """Return a cheap fingerprint, by which to tell that the matrix changed."""
        numbers = [at.signature() for at in self.parts]
        numbers += [w.ravel() for weights in self.link_weights for w in weights]
        # The links' entries are those times γ, which cancels in γc if nothing moves.
        numbers += [at.weights[:, 0] for at in self.parts]
        for links in filter(None, (form.links for form in self.discretisation.members)):
            numbers.append(links.product @ generic_mixture(self.z.size))
        return np.concatenate(numbers)

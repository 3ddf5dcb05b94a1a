"""The whole boundary: one condition on each facet."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from firedrake import DirichletBC, Function

from ...geometry.cells import Facets
from ...geometry.markers import marked_facets
from ...problems.conditions import BoundaryCondition
from ...support.parallel import anywhere, place, worst
from ..integrals import Region
from .condition import Condition
from .confined import Confined
from .dirichlet import Dirichlet
from .image import Image
from .oblique import Neumann, Robin

if TYPE_CHECKING:
    from ..form import Form

KINDS: dict[str, type[Condition]] = {
    "dirichlet": Dirichlet,
    "neumann": Neumann,
    "robin": Robin,
    "confined": Confined,
    "image": Image,
}


class Boundary:
    """A form's conditions. Every method is collective.

    Attributes
    ----------
    conditions
        One for each part of the boundary.
    leaves_a_constant
        Whether the problem fixes u only up to a constant, by its nature.
    balance
        The condition that `balances` a mass, if there is one.
    """

    def __init__(self, form: "Form") -> None:
        self._form, self.facets = form, Facets(form.cells)
        self.conditions = [
            KINDS[given.kind](form, given, self.facets, mask)
            for given, mask in _assign(form.equation.conditions, self.facets)
        ]
        self.leaves_a_constant = any(c.leaves_a_constant for c in self.conditions)
        self.balance = next((c for c in self.conditions if c.balances), None)
        self._values = Function(form.z.function_space().sub(0))

    def refresh(self) -> None:
        """Read the data again."""
        sums, counts = np.zeros((2, self._form.unknowns.V.node_set.size))
        self._nodes = []
        for condition in self.conditions:
            condition.refresh()
            if found := condition.prescribed():
                self._nodes.append(found[0])
                own = found[0][found[0] < len(sums)]
                sums[own] += found[1]
                counts[own] += 1
        # Where data jump from one side to the next, the mean pollutes u least.
        self._own = np.flatnonzero(counts)
        self._values.dat.data[self._own] = sums[self._own] / counts[self._own]

    def prescribed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's own nodes at which u is given, and its values there."""
        return self._own, self._values.dat.data_ro[self._own]

    def held(self) -> np.ndarray:
        """Return whether u is given at each node, with the halos; after `refresh`."""
        held = np.zeros(self._form.unknowns.V.node_set.total_size, dtype=bool)
        for nodes in self._nodes:
            held[nodes] = True
        return held

    def region(self) -> Region:
        """Return the facets, for integrals over them."""
        form, facets = self._form, self.facets
        measure = np.zeros(form.surface.space.node_set.size)
        for condition in self.conditions:
            measure[condition.rows] = condition.measure
        return Region(form.cells, form.surface, measure, (facets.cell, facets.side))

    @cached_property
    def bcs(self) -> list[DirichletBC]:
        """The prescribed values, for Firedrake; `refresh` must have been called."""
        if not self._nodes:
            return []
        # A part of the boundary need have no marker of its own, so name its nodes.
        bc = DirichletBC(self._values.function_space(), self._values, "on_boundary")
        bc.nodes = np.unique(np.concatenate(self._nodes)).astype(np.int32)
        return [bc]

    @property
    def fixed(self) -> np.ndarray:
        """Which facets have Dirichlet data."""
        masks = [c.mask for c in self.conditions if isinstance(c, Dirichlet)]
        return np.any([np.zeros(self.facets.count, dtype=bool), *masks], axis=0)

    def anchors(self) -> bool:
        """Return whether a condition fixes the constant in u."""
        return any(condition.anchors() for condition in self.conditions)

    def check(self, solved: bool) -> None:
        """Raise `ValueError` if a condition makes no sense at the iterate."""
        for condition in self.conditions:
            condition.check(solved)

    def is_sharp(self) -> bool:
        """Return whether any data have edges that the mesh does not resolve."""
        return any(condition.is_sharp() for condition in self.conditions)

    def defeats_least_squares(self) -> bool:
        """Return whether least squares is known beforehand to fail on the data."""
        return any(condition.defeats_least_squares() for condition in self.conditions)

    def advice(self) -> str | None:
        """Return what to change in the data, if they are to blame for a failure."""
        return next(filter(None, (c.advice() for c in self.conditions)), None)

    def guess(self) -> bool:
        """Set the iterate, if a condition suggests one; return whether it did."""
        return any(condition.guess() for condition in self.conditions)

    def apply(self) -> None:
        """Prepare the iterate for its prescribed values, and give it them."""
        for condition in self.conditions:
            condition.apply()
        self.prescribe()

    def prescribe(self) -> None:
        """Give the iterate its prescribed values."""
        rows = self._form.unknowns.rows()
        nodes, rows[self._own, 0] = self.prescribed()
        self._form.unknowns.assign(rows[:, 0], rows[:, 1:])

    def signature(self, terms: Function) -> np.ndarray:
        """Return a number for each point that changes with its terms in z."""
        parts = [np.zeros(0)]
        for condition in self.conditions:
            slopes = condition.stored(terms)[..., :-1]
            mix = 2 + np.cos(np.arange(np.prod(slopes.shape[1:])))
            parts.append(slopes.reshape(-1, len(mix)) @ mix)
        return np.concatenate(parts)


def _assign(
    conditions: list[BoundaryCondition], facets: Facets
) -> list[tuple[BoundaryCondition, np.ndarray]]:
    """Give each facet one condition; return those in use, with their masks."""
    comm, centres = facets.cells.comm, facets.cells.centres[facets.cell]
    parts: list[tuple[BoundaryCondition, np.ndarray]] = []
    bare = np.ones(facets.count, dtype=bool)
    for condition in (c for c in conditions if c.markers is not None):
        assert condition.markers
        mask = marked_facets(facets, condition.markers, condition.kind)
        for other, taken in parts:
            if anywhere(comm, taken & mask):
                raise ValueError(
                    f"The boundary near {place(worst(comm, taken & mask, centres)[1])} "
                    f"is named twice: by `{other.kind}` on {list(other.markers or ())} "
                    f"and by `{condition.kind}` on {list(condition.markers)}. Give "
                    "each facet one condition; one without markers takes the rest."
                )
        parts.append((condition, mask))
        bare &= ~mask
    rest = [c for c in conditions if c.markers is None]
    if len(rest) > 1:
        raise ValueError(
            f"`{rest[0].kind}` and `{rest[1].kind}` are both given for the whole "
            "boundary. Give one of them by marker."
        )
    if not anywhere(comm, bare):
        # A transport problem needs its condition even on a torus.
        return parts + [(c, bare) for c in rest if KINDS[c.kind].leaves_a_constant]
    if rest:
        return [(rest[0], bare), *parts]
    unused = [
        m for m in sorted(facets.marked) if anywhere(comm, facets.marked[m] & bare)
    ]
    raise ValueError(
        f"The boundary has no condition near {place(worst(comm, bare, centres)[1])}. "
        + (f"Add the markers {unused} to a condition, or g" if unused else "G")
        + "ive one condition without markers, such as `neumann=0`, for the rest."
    )

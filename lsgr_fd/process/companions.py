"""A density's companions: one for each source of its error. All is collective.

Those are the spacing of the nodes, any `Variation` of the chain, and the policy.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..estimates.richardson import SECOND_ORDER, richardson_factor
from ..schemes.variations import variations
from .densities import Densities
from .forward import MassState

# The order of a density's error in the spacing: 2 where it is smooth on a grid, and
# else 1. It is put nearer to 1, so that the estimate errs on the safe side.
_ORDER = 5 / 4


class DensityCompanion(NamedTuple):
    """Other densities, and their ρ: on the safe side, and if the density is smooth."""

    densities: Densities
    contractions: tuple[float, float]

    def errors(
        self, other: MassState, first: Densities, state: MassState
    ) -> np.ndarray:
        """Return the first's mass in the wrong cell or exit, by each ρ."""
        cells = first.in_cells(state.masses), self.densities.in_cells(other.masses)
        distance = first.hats.distance(*cells)
        distance += abs(state.exited - other.exited).sum() / 2
        return distance * abs(richardson_factor(np.array(self.contractions)))


def on_other_nodes(first: Densities, degree: int) -> DensityCompanion:
    """Return the companion on the nodes of another degree."""
    spacing = first.elements.degree / degree
    contractions = spacing**_ORDER, spacing**SECOND_ORDER
    return DensityCompanion(Densities(first.timeline, degree), contractions)


def on_the_same_nodes(
    first: Densities, times: Iterable[float]
) -> list[DensityCompanion]:
    """Return those for the errors that other nodes share, at any of these times."""
    timeline, lacks = first.timeline, []
    for t in times:
        # Data that are not valid are refused when a step reaches them.
        with suppress(ValueError):
            lacks += [r.lacks_directions() for r in first.generators.over(t, t).rates]
    others = [
        (timeline.varied(variation), variation.contraction)
        for variation in variations(timeline.models[0], any(lacks))
    ]
    # The better policy is taken to be right. Deep wells amplify the difference.
    others += [(improved, 0.0)] if (improved := timeline.improved()) else []
    return [DensityCompanion(Densities(t, timeline.degree), (ρ, ρ)) for t, ρ in others]

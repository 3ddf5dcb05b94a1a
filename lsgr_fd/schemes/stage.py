"""A stage of a continuation from an easy equation to the one that was asked for."""

from dataclasses import dataclass

import numpy as np

# Far from the solution, γ would favour controls with almost no diffusion by orders of
# magnitude. So it starts out dividing by at least this part of the largest diffusion.
FIRST_FLOOR = 0.1


@dataclass(frozen=True, eq=False)
class Stage:
    """The parameters of a continuation. The defaults give the true equation.

    Attributes
    ----------
    floor, lowerings
        The least diffusion that least squares' γ divides by, as a part of the largest
        at each point; and how often it has been lowered.
    viscosity
        An added diffusion, in units of the domain's squared lengths.
    penalty_width
        The width of the layer, over the domain's size, in which a penalty lets u
        through the obstacles; 0 if they are enforced as bounds.
    artificial_viscosity
        A diffusion in the matrix alone, in units of |b|h, which leaves the solution as
        it is. Where the drift jumps, the matrix barely fixes a kink's place without it.
    progress
        How far transport's densities are from uniform ones, up to 1.
    constant, discount
        The λ of an equation N = λ, and the tiny discount that makes its matrix regular.
    """

    floor: np.ndarray | float = FIRST_FLOOR
    lowerings: int = 0
    viscosity: float = 0.0
    penalty_width: float = 0.0
    artificial_viscosity: float = 0.0
    progress: float = 1.0
    constant: float = 0.0
    discount: float = 0.0

    @property
    def is_regularised(self) -> bool:
        """Whether the equation is an easier one, whose solution is only a guess."""
        return bool(self.viscosity or self.penalty_width)

"""Least squares as a scheme."""

import math
from dataclasses import dataclass
from functools import cached_property

from firedrake import MeshGeometry

from ...diagnostics.theory import MARGIN, SAFE_BOUND, Theory
from ...geometry.cells import count_unknowns
from ...geometry.coarsening import coarsened
from ...kernels.equation import Kernels
from ...problems.equation import Equation
from ...solvers.rules import Rules, Tuning
from ..galerkin import Answer, Galerkin
from ..model import Model
from ..reference import Judge
from ..sides.boundary import SIDES
from ..weak.scheme import WeakScheme
from .descent import descent
from .discretisation import LeastSquares, Squares

# From this many unknowns, the steps saved outweigh the set-up on a coarser mesh.
_WORTH_A_GUESS = 15_000
# A matrix of the first degree costs as much as a whole solve of the second.
_HIGH_DEGREE, _LOW_DEGREE = 4, 2


def judge_of(model: Model, weak: type[WeakScheme] = WeakScheme) -> Judge:
    """Return the weak form, with γ inside a supremum whose controls' units differ."""
    return Judge(
        weak, model, model.scaled if model.scaled.most_diffusion else model.kernels
    )


class LeastSquaresScheme(Galerkin):
    """Gauss–Newton's method on the functional E."""

    name = "least_squares"
    form: LeastSquares
    weak: type[WeakScheme] = WeakScheme

    @classmethod
    def _kernels_of(cls, model: Model) -> Kernels:
        return model.scaled

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return a keyword of the problem that E has no term for."""
        kinds = [condition.kind for condition in equation.conditions]
        names = [target.name for target in equation.targets]
        names += filter(None, [equation.coupled_by])
        names += [
            kind for kind in kinds if kind in SIDES and not SIDES[kind].is_squared
        ]
        names += [*equation.obstacles] + ["ergodic"] * equation.ergodic
        # With γ in the supremum, an infinite control lets any linear u solve.
        names += ["controls"] * equation.has_endless_noise
        return names[0] if names else None

    def _discretise(self) -> LeastSquares:
        return LeastSquares(self.kernels, self.elements, self.model.functional)

    def _rules(self, tuning: Tuning, draft: bool = False) -> Rules:
        return descent(self.form, tuning, self.goal, draft)

    def _tightened(self, at: Squares) -> Squares | None:
        return at.tightened()

    def made_level(
        self, mesh: MeshGeometry, degree: int
    ) -> tuple[MeshGeometry, int] | None:
        """Return a coarsened mesh, or else a lower degree, for a nonlinear equation."""
        if self.equation.affine or self.equation.up_to_a_constant:
            return None
        large = count_unknowns(mesh, degree) >= _WORTH_A_GUESS
        if large and (coarse := coarsened(mesh)) is not None:
            return coarse, degree
        return (mesh, _LOW_DEGREE) if degree >= _HIGH_DEGREE else None

    @property
    def judge(self) -> Judge:
        """The weak form that judges this scheme's answers."""
        return judge_of(self.model, self.weak)

    @property
    def _answer(self) -> type[Answer]:
        return Minimum


@dataclass(frozen=True, eq=False)
class Minimum(Answer):
    """The minimiser of E, for which the theory may bound the error."""

    @property
    def theory(self) -> Theory:
        """The hypotheses of the theory, at the solution."""
        return self.theories[0]

    @cached_property
    def _bound(self) -> float:
        cells, theory = self.scheme.elements.cells, self.theory
        if (
            not self.scheme.model.functional.normalise
            or theory.amplification == math.inf
        ):
            return math.inf
        spread = math.sqrt(self.at.energy / cells.length**cells.d) * theory.diameter**2
        return spread / self.range() * theory.amplification

    def error_bound(self) -> float:
        """Return η in the units of u, over its range, where that bounds the error."""
        return self._bound

    @property
    def allows_drafts(self) -> bool:
        """Whether η is known to follow the error."""
        inside = self.theory.amplification < MARGIN
        return self._bound < SAFE_BOUND or (
            inside and not self.theory.rim.has_blunt_corners
        )

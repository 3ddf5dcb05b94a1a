"""The weak form as the companion of a solution: its error, and its uniqueness."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ...elements.elements import Elements, Pair
from ...estimates.richardson import Companion, Estimator, by_higher_degree
from ...geometry.cells import lagrange
from ...geometry.fields import function_of
from ...kernels.equation import Kernels
from ...results.solution import Solution
from ...solvers.choices import Choices
from ...solvers.frozen import FrozenSystem
from ...support.parallel import largest
from ...support.progress import phase
from ..model import Model
from ..sides.companion import at_the_sides
from ..stage import Stage
from ..variations import SHARPER_TABLE
from .iteration import NewtonScheme

# Two digits of the error are enough. The user's options have no say, so that they
# cannot change which form answers.
_CHOICES = Choices({"snes_max_it": 8, "ksp_rtol": 1e-4}, few_solves=True)
# Beside a layer, the solution w for the source −1 may undershoot by this part of max w.
_UNDERSHOOT = 0.25
# w is moderate if max w times the rate of growth is below this: 1% from resonance.
MODERATE = 100


@dataclass(frozen=True, eq=False)
class CompanionForm:
    """A weak form, as its class and its equation. Every method is collective."""

    kind: type[NewtonScheme]
    model: Model
    kernels: Kernels

    def on(self, elements: Elements) -> NewtonScheme:
        """Return the scheme in these spaces."""
        return self.kind(self.model, self.kernels, elements, _CHOICES, "error")

    def higher_degree(self, pair: Pair, constant: float | None) -> Pair:
        """Solve at one degree more, from (u, g) as the guess; NaN if that fails."""
        return self._solve(pair, constant or 0.0)[0]

    @phase("error")
    def _solve(self, pair: Pair, constant: float) -> tuple[Pair, float]:
        """Return `higher_degree`, and its ergodic constant less this one."""
        V = pair[0].function_space()
        model = SHARPER_TABLE.of(self.model)
        form = CompanionForm(self.kind, model, self.kernels.bind(model.parameters))
        weak = form.on(elements := Elements(V.mesh(), V.ufl_element().degree() + 1))
        z = weak.form.prescribe(elements.at_nodes(pair, "u"))
        try:
            outcome = weak.run(weak.form.linearise(z, Stage(constant=constant)))
        finally:
            weak.release()
        known = 1 if outcome.converged else np.nan
        z = outcome.at.z * known
        u, g = (
            function_of(lagrange(V.mesh(), elements.degree, f.ufl_shape), values)
            for f, values in zip(
                pair, np.split(z, [len(outcome.at.parts)], axis=1), strict=True
            )
        )
        if weak.equation.has_mean_zero:
            elements.centre(u)
        if weak.equation.ergodic:
            return (u, g), known * (outcome.at.parts[0].interior.constant - constant)
        return (u, g), 0.0

    def estimator(self, solution: Solution, higher: Pair | None = None) -> Estimator:
        """Return a solution's estimator; `higher` is its `higher_degree`, if known."""
        constant = solution.ergodic_constant or 0.0

        def companions(pair: Pair) -> list[Companion]:
            (u, _), gap = (higher, 0.0) if higher else self._solve(pair, constant)
            return [by_higher_degree(pair[0], u, gap), *at_the_sides(self.model, pair)]

        return Estimator((solution.u, solution.g), self.model.parameters, companions)

    @phase("error")
    def has_maximum_principle(self, elements: Elements, z: np.ndarray) -> bool:
        """Return whether the solution for the source −1 is positive and moderate.

        The equation is linearised at z, and has zero data.
        """
        form = self.on(elements).form
        at = form.linearise(z, Stage())
        system = FrozenSystem(form.structure, at)
        source = elements.joined([part.source() for part in at.parts])
        try:
            w = system.solve(system.multiply, -source, transposed=False)
        except fd.ConvergenceError:
            return False
        w = w[:, : len(at.parts)]
        top, bottom = (largest(elements.comm, sign * w) for sign in (1, -1))
        growth = largest(elements.comm, -np.array(at.discounts))
        for part in at.parts:
            if part.discretisation.boundary.has_growth:
                mixing = part.interior.upwinding.diffusion / elements.cells.length**2
                growth = max(growth, mixing)
        return bottom <= _UNDERSHOOT * top and top * growth <= MODERATE

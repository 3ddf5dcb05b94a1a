"""An answer, judged by the weak form: its error, and whether it is the only one."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import Function

from ..elements.elements import Elements, Pair
from ..geometry.cells import cell_values, reference_nodes, tabulate
from ..geometry.fields import component, function_of, stacked
from ..kernels.equation import Kernels
from ..solvers.choices import Choices
from ..solvers.frozen import FrozenSystem
from ..solvers.newton import Outcome
from ..support.parallel import largest
from ..support.progress import phase
from .model import Model
from .routes import Routes
from .stage import Stage

# Two digits of the error are enough. The user's options have no say, so that they
# cannot change which form answers.
_CHOICES = Choices({"snes_max_it": 8, "ksp_rtol": 1e-4}, lean=True)
# At a kink, what one more degree leaves is up to this part of what it gains. It is
# taken as so many times the ratio of the highest-degree parts of the error and of u.
_LONGEST_TAIL, _TAIL_PER_DECAY = 0.8, 3
# The solution for the source −1 may wiggle this far below zero beside a layer.
_UNDERSHOOT = 0.25
# It is moderate if growth multiplies it by less than this, which is 1% from resonance.
MODERATE = 100


@dataclass(frozen=True, eq=False)
class Judge:
    """A weak form, as its class and its equation. Every method is collective."""

    kind: type[Routes]
    model: Model
    kernels: Kernels

    def on(self, elements: Elements) -> Routes:
        """Return it in these spaces, with the data's present values."""
        return self.kind(self.model, self.kernels, elements, _CHOICES, "error")

    def error_of(self, pair: Pair, constant: float | None) -> Function:
        """Return `Reference.error_of`, and keep nothing."""
        reference = Reference(self, pair)
        try:
            return reference.error_of(pair, constant)
        finally:
            reference.release()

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
        for part in (part for part in at.parts if part.discretisation.boundary.feeds):
            mixing = part.interior.upwinding.diffusion / elements.cells.length**2
            growth = max(growth, mixing)
        return bottom <= _UNDERSHOOT * top and top * growth <= MODERATE


class Reference:
    """A solution of one degree more near a given one, which estimates that one's error.

    Every method is collective.
    """

    @phase("error")
    def __init__(self, judge: Judge, pair: Pair) -> None:
        V = pair[0].function_space()
        self.judge, self._elements = (
            judge,
            Elements(V.mesh(), V.ufl_element().degree() + 1),
        )
        self._weak = judge.on(self._elements)
        self._outcome: Outcome | None = None

    @property
    def pair(self) -> Pair:
        """The better solution that was last found."""
        assert self._outcome
        return self._elements.pair(self._outcome.at.z)

    @phase("error")
    def error_of(self, pair: Pair, constant: float | None = None) -> Function:
        """Return the estimate of u* − u; NaN if the iteration finds nothing finite."""
        elements, form, outcome = self._elements, self._weak.form, self._outcome
        z = elements.at_nodes(pair, "u")
        if not (outcome and outcome.converged and form.equation.affine):
            stage = Stage(constant=constant or 0.0)
            outcome = self._outcome = self._weak.run(
                form.linearise(form.prescribe(z), stage)
            )
        u, errors = pair[0], []
        for j, part in enumerate(outcome.at.parts):
            better = function_of(elements.V, part.z[:, 0])
            if form.equation.has_mean_zero:
                elements.centre(better)
            error = function_of(elements.V, better.dat.data_ro - z[:, j], "u_error")
            own = component(u, j) if u.ufl_shape else u
            error.dat.data[:] *= tail(error, own) if outcome.converged else np.nan
            errors.append(error)
        return stacked(errors) if u.ufl_shape else errors[0]

    def release(self) -> None:
        """Free the matrix now."""
        self._weak.release()


def tail(error: Function, u: Function) -> float:
    """Return the factor that allows for the error which is left at the higher degree.

    At a kink or a corner each further degree gains little. That shows in how the
    highest-degree part of the error compares with that of u.
    """
    last, before = (largest(u.comm, highest_part(f)) for f in (error, u))
    if not (last and before):
        return 1.0
    local = min(2 * last / largest(u.comm, abs(error.dat.data_ro)), 1)
    return 1 + local * min(_TAIL_PER_DECAY * last / before, _LONGEST_TAIL)


def highest_part(f: Function) -> np.ndarray:
    """Return the size of f less its interpolant of one degree less, by cell."""
    V, values = f.function_space(), cell_values(f)[..., 0]
    if (degree := V.ufl_element().degree()) == 1:
        return np.ptp(values, axis=1) / 2
    lower = fd.FunctionSpace(V.mesh(), "CG", degree - 1)
    there_and_back = tabulate(lower, reference_nodes(V)) @ tabulate(
        V, reference_nodes(lower)
    )
    return abs(values - values @ there_and_back.T).max(axis=1)

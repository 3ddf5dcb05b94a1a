"""The error of u, from the weak form's solution of one degree more."""

import numpy as np
from firedrake import Function, FunctionSpace

from ..forms.fields import Pair
from ..forms.weak import WeakForm
from ..geometry.cells import cell_values, count_unknowns, reference_nodes, tabulate
from ..kernels.equation import Kernels
from ..support.parallel import largest
from . import guesses
from .newton import Newton
from .options import Choices

# Two digits of the error are enough. The user's options have no say, so that they
# cannot change which form answers.
_CHOICES = Choices({"snes_max_it": 8, "ksp_rtol": 1e-4}, None, lean=True)


class Reference:
    """A better solution near a given one, whose distance from it estimates the error.

    Every method is collective.
    """

    def __init__(self, kernels: Kernels, pair: Pair) -> None:
        V = pair[0].function_space()
        mesh, degree = V.mesh(), V.ufl_element().degree() + 1
        d = mesh.geometric_dimension
        mixed = _CHOICES.splits(False, count_unknowns(mesh, degree), d)
        self.form = WeakForm(kernels, mesh, degree, mixed)
        self.form.refresh()
        self._newton = Newton(self.form, _CHOICES, "error")
        self._solved = False

    def error_of(self, pair: Pair, constant: float | None = None) -> Function:
        """Return the estimate of u* − u; NaN if the iteration finds nothing finite."""
        form = self.form
        error = guesses.interpolant(pair[0], form, "u")
        if not (self._solved and form.equation.affine):
            guesses.transfer(pair, form, "u")
            if form.constant is not None:
                form.constant = constant or 0.0
            form.boundary.apply()
            form.linearise()
            self._solved = self._newton.iterate()
        better = form.unknowns.pair()[0]
        form.finish(better)
        error.dat.data[:] = better.dat.data_ro - error.dat.data_ro
        error.dat.data[:] *= self._tail(error, pair[0]) if self._solved else np.nan
        error.rename("u_error")
        return error

    def _tail(self, error: Function, u: Function) -> float:
        """Return the factor that allows for the error which is left at this degree.

        At a kink or a corner each further degree gains little. That shows in how the
        highest-degree part of the error compares with that of u.
        """
        last, before = (largest(u.comm, self.highest_part(f)) for f in (error, u))
        if not (last and before):
            return 1.0
        local = min(2 * last / largest(u.comm, abs(error.dat.data_ro)), 1)
        return 1 + local * min(3 * last / before, 0.8)

    def highest_part(self, f: Function) -> np.ndarray:
        """Return the size of f less its interpolant of one degree less, by cell."""
        V, values = f.function_space(), cell_values(f)[..., 0]
        if (degree := V.ufl_element().degree()) == 1:
            return np.ptp(values, axis=1) / 2
        lower = FunctionSpace(self.form.mesh, "CG", degree - 1)
        there_and_back = tabulate(lower, reference_nodes(V)) @ tabulate(
            V, reference_nodes(lower)
        )
        return abs(values - values @ there_and_back.T).max(axis=1)

    def release(self) -> None:
        """Free the matrix now."""
        self._newton.release()

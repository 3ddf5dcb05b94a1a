"""The error of u, from the weak form's solution of one degree more."""

import numpy as np
from firedrake import Function

from ..forms.fields import Pair, interpolate
from ..forms.weak import WeakForm
from ..geometry.cells import count_unknowns
from ..kernels.equation import Kernels
from ..support.parallel import largest
from . import guesses
from .newton import Newton
from .options import Choices

# Two digits of the error are enough. The user's options have no say, so that they
# cannot change which form answers.
_CHOICES = Choices({"snes_max_it": 8, "ksp_rtol": 1e-4}, None)


class Reference:
    """A better solution near a given one, whose distance from it estimates the error.

    `kernels` are those of the weak form. Every method is collective.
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
        if not self._solved:
            error.dat.data[:] = np.nan
        error.rename("u_error")
        return error

    def unresolved(self, error: Function, u: Function) -> float:
        """Return the largest part of an error that the space of u cannot hold."""
        form, coarse = self.form, Function(u.function_space())
        coarse.dat.data[:] = interpolate(error, u.function_space(), form.cells)[:, 0]
        rest = (
            error.dat.data_ro - interpolate(coarse, form.unknowns.V, form.cells)[:, 0]
        )
        return largest(form.comm, abs(rest))

    def release(self) -> None:
        """Free the matrix now."""
        self._newton.release()

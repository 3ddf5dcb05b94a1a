"""An equation with its kernels, for least squares."""

from firedrake import SpatialCoordinate

from ..problems.coefficients import gradient
from ..problems.equation import equation_of
from .equation import Kernels


class Model:
    """An equation with its kernels."""

    def __init__(self, problem, mesh, functional, rate=None):
        equation = equation_of(problem, SpatialCoordinate(mesh), functional, rate)
        vars(self).update(vars(equation))
        self.kernels, self.image = Kernels(equation), equation.jet.image
        self.warned_of_target, self.boundary_data = False, {}
        for c in [] if self.image else self.conditions:
            parts = [*c.values]
            if c.kind == "dirichlet" and functional.boundary_weight and self.jet.d > 1:
                parts += [gradient(parts[0], self.jet.d)]
            self.boundary_data[c] = self.kernels.data(parts, c.kind)

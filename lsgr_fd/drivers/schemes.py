"""A problem's schemes on one mesh."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from firedrake import MeshGeometry

from ..elements.elements import Elements
from ..results.failure import ConvergenceError
from ..schemes.galerkin.least_squares.scheme import LeastSquaresScheme
from ..schemes.galerkin.weak.pseudo_time import CoupledScheme
from ..schemes.galerkin.weak.scheme import WeakScheme
from ..schemes.model import Model
from ..schemes.monotone.scheme import MonotoneScheme
from ..schemes.scheme import Result
from ..solvers.choices import Choices
from ..support.exceptions import Unsupported
from ..support.progress import phase
from ..transport.forms import LeastSquaresTransportScheme, WeakTransportScheme
from ..transport.on_lattices import LatticeScheme
from .settings import Settings

_FOR_EQUATIONS = LeastSquaresScheme, MonotoneScheme, WeakScheme
_FOR_MAPS = LeastSquaresTransportScheme, LatticeScheme
# These solve a map only if `method` asks for them.
_ALSO_FOR_MAPS = WeakTransportScheme, MonotoneScheme


class Schemes:
    """Maps the name of a scheme to it, with the parameters of `model`; collective.

    Each is set up when it is first asked for.

    Attributes
    ----------
    kinds, order
        The class of each name; and the names in the order in which "auto" tries them.
    """

    @phase("set_up")
    def __init__(self, model: Model, mesh: MeshGeometry, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.elements = Elements(mesh, settings.degree)
        is_a_map = model.equation.up_to_a_constant
        kinds: tuple[Any, ...] = _FOR_MAPS if is_a_map else _FOR_EQUATIONS
        self.order = [kind.name for kind in kinds]
        kinds += _ALSO_FOR_MAPS * is_a_map
        kinds += (CoupledScheme,) * model.equation.is_coupled
        self.kinds: Mapping[str, Any] = {kind.name: kind for kind in kinds}
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._check_that_it_serves(name)
            self._made[name] = self.kinds[name].of(
                self.model, self.elements, self._choices(name)
            )
            if name == "weak" and not self.model.equation.affine and self.has_a_chain:
                self._made[name].monotone_result = self._by_the_chain
        elif self._made[name].model.parameters is not self.model.parameters:
            self._made[name].set_parameters(self.model.parameters)
        return self._made[name]

    def _check_that_it_serves(self, name: str) -> None:
        equation = self.model.equation
        if feature := self.kinds[name].refuses(equation):
            chain_only = self.kinds["weak"].refuses(equation)
            needed = "the monotone scheme" if chain_only else "the weak form"
            asked = "the weak form" if name == "weak" else "least squares"
            raise Unsupported(
                f"`{chain_only or feature}` needs {needed}, but `method` or "
                f"`functional` asks for {asked}. Leave them out."
            )

    def _choices(self, name: str) -> Choices:
        choices = self.settings.choices
        own = choices.get(name, Choices({}))
        if (
            self.kinds["least_squares"].refuses(self.model.equation)
            or not self.model.equation.steady
        ):
            # Least squares is not tried first, so a limit on steps is meant for this
            # one.
            return own.limited_by(choices["least_squares"])
        return own

    @cached_property
    def has_a_chain(self) -> bool:
        """Whether the monotone scheme serves the equation."""
        return MonotoneScheme.serves(self.model)

    def _by_the_chain(self) -> Result | None:
        try:
            return self["monotone"].solve(None)
        except (ConvergenceError, Unsupported):
            return None

    def release(self) -> None:
        """Free the matrices now."""
        for scheme in self._made.values():
            scheme.release()

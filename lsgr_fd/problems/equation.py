"""The one view of a problem that the rest of the library reads."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from types import MappingProxyType
from typing import Any, ClassVar, Literal, Self

import ufl
from firedrake import Constant, Function
from ufl.algorithms.analysis import extract_type
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..support.compat.patches import constants_read_by_python
from .bang_bang import ends_where_affine
from .base import Problem
from .conditions import BoundaryCondition, Requirement
from .control_set import ControlSet
from .controls import Players, Searchable
from .coupling.coupled import Coupled
from .coupling.links import Coupling, coupling_of
from .data.parameters import PRESENT, Parameters
from .data.reads import data_among
from .jet import Jet, Operator, symbol
from .monge_ampere import determinant_residual, ergodic_determinant_residual
from .places import Part, PointMasses, Target
from .ranges import ChangeOfVariable


@dataclass(frozen=True, eq=False)
class Equation:
    """An immutable copy of a problem, N = 0, written in the symbols of a `Jet`.

    Attributes
    ----------
    residual, written_residual
        N as a scheme takes it, and as the user wrote it. Least squares scales the first
        by a factor γ(α) inside the supremum.
    parameters
        The values of its Constants and Functions.
    determinant, masses
        The f of an equation det D²u = f, and any point masses beside it.
    self_scaled
        Whether `residual` has the units of H.
    theta
        θ in p = θg + (1 − θ)∇u.
    controls, sense, control
        The set that `jet.alpha` is searched in, 1 for a supremum or −1, and the user's
        control as an expression.
    control_is_infinite
        If the set is unbounded, an expression that is 1 where the control has reached
        the end of the searched range, and so stands for infinity.
    has_unbounded_diffusion
        Whether A depends on an unbounded control, so that no γ can scale it.
    operator
        A, b, c and f for `jet.alpha`, unless a rule gives the control. If the user's f
        reads u, then c and f are those of its tangent at the frozen state.
    feedback
        The same for a `Feedback` rule's control, which reads the frozen state.
    targets
        The places within the domain at which u is given.
    coupling
        Its jumps, changes of regime and actions. `residual` has the nonlocal terms
        weight × (linked − u); `operator` has only their local part, in c.
    is_coupled
        Whether N may read other unknowns in any way, as in `Coupled`.
    regimes
        For `Coupled` and `Regimes`, each equation. This one is then the first, with the
        conditions, obstacles, targets and moves of all, so that it can be asked which
        features there are.
    obstacles
        Maps "lower_obstacle" and "upper_obstacle" to their values, if given.
    affine_residual
        Whether N is affine in (u, p, H).
    up_to_a_constant
        Whether the problem, by its nature, leaves a constant in u free.
    start
        The first guess: the linearisation at u = 0, or Δu = d t where H = t I solves
        the equation at each point.
    operator_name
        The argument to blame if the residual decreases in H; None if it cannot.
    frozen
        The Constants that the user's Python turned into numbers, each with the name of
        the coefficient that did so, and the data of each `Where`, `At` and law of
        sizes. The equation does not follow them.
    """

    jet: Jet
    residual: Expr
    written_residual: Expr
    self_scaled: bool
    theta: float
    controls: Searchable | None
    sense: float
    control: Expr | None
    control_is_infinite: Expr | None
    has_unbounded_diffusion: bool
    operator: Operator | None
    feedback: Operator | None
    requirements: tuple[Requirement, ...]
    conditions: tuple[BoundaryCondition, ...]
    targets: tuple[Target, ...]
    obstacles: Mapping[str, Expr]
    ergodic: bool
    determinant: Expr | None
    masses: PointMasses | None
    affine_residual: bool
    up_to_a_constant: bool
    start: Literal["tangent", "isotropic"]
    operator_name: str | None
    frozen: tuple[tuple[Constant | Function, str], ...]
    coupling: Coupling
    is_coupled: bool
    regimes: tuple["Equation", ...] = ()
    parameters: Parameters = PRESENT

    # Whether it is the problem itself, and no `ImplicitStep` of it.
    steady: ClassVar[bool] = True

    def bind(self, parameters: Parameters) -> Self:
        """Return the equation for these values of its data."""
        regimes = tuple(regime.bind(parameters) for regime in self.regimes)
        return replace(self, parameters=parameters, regimes=regimes)

    def control_set(self, few: int | None = None) -> ControlSet:
        """Return the set that `jet.alpha` is searched in, or a `few` of its samples."""
        assert self.controls
        return ControlSet(self.controls, few, self.parameters)

    @property
    def is_game(self) -> bool:
        """Whether `jet.alpha` holds two players' controls; `sense` is the first's."""
        return isinstance(self.controls, Players)

    @property
    def coefficients(self) -> list[Expr]:
        """A, b, c, f and the links' weights, for the control symbol."""
        operator = self.operator or self.feedback
        assert operator
        return [*operator, *(link.weight for link in self.coupling.links)]

    @property
    def members(self) -> tuple["Equation", ...]:
        """The equation of each regime; without regimes, this one."""
        return self.regimes or (self,)

    @property
    def coupled_by(self) -> str | None:
        """The name of what makes the equation read u at another place, if any does."""
        links, actions, _ = self.coupling
        names = {"Coupled": self.is_coupled, "Regimes": self.regimes}
        names |= {"jumps": links, "actions": actions}
        return next((name for name, given in names.items() if given), None)

    @property
    def has_controlled_links(self) -> bool:
        """Whether a nonlocal term's weight depends on α, and so affects the best α."""
        weights = (link.weight for link in self.coupling.links)
        return any(self.jet.alpha in extract_type(w, Constant) for w in weights)

    def reading(self, linked: Function) -> "Equation":
        """Return the equation with a Function in place of the linked values."""
        values = {self.jet.linked: linked}
        for k, link in enumerate(self.coupling.links):
            if link.value is not None:
                values |= {link.value: linked[k], link.gradient: ufl.grad(linked)[k, :]}
        N = ufl.replace(self.residual, values)
        return replace(self, residual=N, written_residual=N)

    @property
    def affine(self) -> bool:
        """Whether one step of Newton's method solves the problem."""
        return self.affine_residual and not (
            self.obstacles or self.ergodic or self.coupling.actions
        )

    @property
    def is_envelope(self) -> bool:
        """Whether it is det D²u = 0, whose solution is the data's convex envelope."""
        return self.steady and not self.ergodic and isinstance(self.determinant, Zero)

    @property
    def has_mean_zero(self) -> bool:
        """Whether the answer is the u of mean zero."""
        return self.ergodic or self.up_to_a_constant

    @property
    def expressions(self) -> list[Expr]:
        """Every expression that may hold a user's Constants and Functions."""
        if self.regimes:
            return [e for member in self.regimes for e in member.expressions]
        data = [value for condition in self.conditions for value in condition.values]
        data += [e for target in self.targets for e in target[:2] if e is not None]
        data += self.coupling.expressions
        return [
            self.written_residual,
            *data,
            *self.obstacles.values(),
            *_tests(self.conditions),
        ]

    @property
    def is_recursive(self) -> bool:
        """Whether f is nonlinear in u, as for recursive utility, so that c reads u."""
        c = self.operator.c if self.operator else ufl.zero()
        return self.jet.state in extract_type(c, Constant)


def _tests(conditions: Iterable[BoundaryCondition]) -> list[Expr]:
    """Return the indicator of each `Where` among the conditions' markers."""
    return [m.test for c in conditions for m in c.markers or () if isinstance(m, Part)]


def regimes_of(problem: Problem) -> int:
    """Return the number of a problem's equations; 0 unless it is `Coupled`."""
    return problem.count if isinstance(problem, Coupled) else 0


def equation_of(problem: Problem, x: Expr, normalise: bool = True) -> Equation:
    """Return the problem's equation at the coordinate x."""
    if not isinstance(problem, Coupled):
        return _member(problem, lambda _: Coupling(), x, normalise)
    problem._validate()
    with constants_read_by_python() as frozen:
        rows = [*problem._rows(x)]
    members = tuple(_member(*row, x, normalise) for row in rows)

    def of_all(name: str) -> tuple[Any, ...]:
        return tuple(item for member in members for item in attrgetter(name)(member))

    return replace(
        members[0],
        regimes=members,
        conditions=of_all("conditions"),
        targets=of_all("targets"),
        obstacles={k: v for member in members for k, v in member.obstacles.items()},
        coupling=Coupling(of_all("coupling.links"), of_all("coupling.actions")),
        affine_residual=all(member.affine_residual for member in members),
        frozen=(*frozen.values(), *of_all("frozen")),
    )


def _member(
    problem: Problem,
    to_others: Callable[[Expr | None], Coupling],
    x: Expr,
    normalise: bool,
) -> Equation:
    """Return one equation, given the second part of its `Row`."""
    problem._validate()
    controls = problem._controls()
    shape = controls._shape if controls else ()
    ergodic = bool(problem._given("ergodic"))
    jet = Jet(x, shape, normalise, problem._adds_identity(x))
    with constants_read_by_python() as frozen:
        ranges = ChangeOfVariable(controls, x, jet.alpha) if controls else None
        control = ranges.control if ranges else problem._control(jet)
        operator = problem._operator(jet, control)
        if (determinant := problem._determinant(jet)) is not None:
            of = ergodic_determinant_residual if ergodic else determinant_residual
            N = of(jet, determinant)
        else:
            N = operator.residual(jet) if operator else problem._residual(jet)
        requirements = problem._requirements(jet)
        jumps, actions = problem._jumps(), problem._actions()
        of_regime = to_others(ranges.control if ranges else None)
        coupling = coupling_of(jumps, actions, jet, ranges, problem._sense(), of_regime)
        given, obstacles = problem._conditions(jet), problem._obstacles(jet)
    conditions = [c for c in given if isinstance(c, BoundaryCondition)]
    targets = [c for c in given if isinstance(c, Target)]
    masses = problem._masses(jet.d)
    as_numbers = {
        "masses": masses and masses.given,
        "Where": _tests(conditions),
        "At": [target.given for target in targets],
        "sizes": [jump.sizes for jump in jumps],
        "weights": [jump.weights for jump in jumps],
    }
    for name, values in as_numbers.items():
        frozen |= {id(datum): (datum, name) for datum in data_among(values)}
    if operator and (ranges or control is None):
        requirements = [*(ranges.widths if ranges else ()), *operator.requirements(jet)]
    if coupling.links:
        jet.linked, leaving = symbol(len(coupling.links)), sum(coupling.weights)
        N = N + ufl.dot(coupling.weights, jet.linked) - leaving * jet.u
        operator = operator and operator._replace(c=operator.c + leaving)
    feedback, searched = None, ranges.searched if ranges else None
    if operator and isinstance(searched, Players):
        searched = ends_where_affine(
            searched, jet.alpha, [*operator, *(link.weight for link in coupling.links)]
        )
    if control is not None and not controls:
        operator, feedback = None, operator
    return Equation(
        jet=jet,
        residual=N,
        written_residual=N,
        self_scaled=normalise and problem._has_units_of_H,
        theta=1 if problem._is_a_map else 0,
        controls=searched,
        control_is_infinite=ranges and ranges.control_is_infinite,
        has_unbounded_diffusion=bool(
            ranges and operator and ranges.is_unbounded_in(operator.A)
        ),
        sense=problem._sense(),
        control=control,
        operator=operator,
        feedback=feedback,
        requirements=(*requirements, *coupling.requirements),
        coupling=coupling,
        is_coupled=problem._is_coupled,
        conditions=tuple(conditions),
        targets=tuple(targets),
        obstacles=MappingProxyType(obstacles),
        ergodic=ergodic,
        determinant=determinant,
        masses=masses,
        affine_residual=problem._affine,
        up_to_a_constant=problem._is_a_map,
        start=problem._start(jet),
        operator_name=problem._operator_name,
        frozen=tuple(frozen.values()),
    )

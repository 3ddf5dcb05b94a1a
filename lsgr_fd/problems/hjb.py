"""The equations of Hamilton, Jacobi and Bellman, and of Isaacs."""

from collections.abc import Mapping, Sequence
from typing import Any

from ufl.core.expr import Expr

from .coefficients import Coefficient, as_expression
from .conditions import Robin
from .controls import Box, Feedback, Finite, Interval, Players, Searchable, check_sense
from .coupling.actions import Impulse, Push
from .coupling.jumps import Jumps
from .jet import Jet, symbol
from .linear import _Operator


class HJB(_Operator):
    """The equation sup over α of (Aᵅ:D²u + bᵅ·∇u − cᵅu − fᵅ) = 0, or with inf.

    Parameters
    ----------
    A, b, c, f
        As in `Linear`, but a callable takes ``(x, alpha)``. For recursive utility, f
        may take ``(x, alpha, u)``.
    controls
        The set that α ranges over: `Finite`, `Interval`, `Box` or `Feedback`.
    dirichlet
        u on the boundary, as in `Linear`. A callable takes ``x`` alone.
    sense
        ``"sup"``, which is the default, or ``"inf"``.
    neumann, robin, lower_obstacle, upper_obstacle, ergodic, jumps, actions
        As in `Linear`.
    confined
        True, or markers: a state constraint. On this boundary the equation holds with
        the controls that do not drive the state out, those with bᵅ·n ≤ 0.
    **coefficients
        Any further `keywords` of a subclass.
    """

    keywords = ("A", "b", "c", "f", "controls", "sense")

    def __init__(
        self,
        A: Coefficient = None,
        b: Coefficient = None,
        c: Coefficient = None,
        f: Coefficient = None,
        controls: Searchable | Feedback | Sequence[Searchable] | None = None,
        dirichlet: Coefficient = None,
        sense: str | None = None,
        neumann: Coefficient = None,
        *,
        robin: Robin | Mapping[Any, Robin] | None = None,
        confined: Any = None,
        lower_obstacle: Coefficient = None,
        upper_obstacle: Coefficient = None,
        ergodic: bool | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
        actions: Sequence[Impulse | Push] | None = None,
        **coefficients: Coefficient,
    ) -> None:
        super().__init__(
            A=A,
            b=b,
            c=c,
            f=f,
            controls=controls,
            sense=sense,
            dirichlet=dirichlet,
            neumann=neumann,
            robin=robin,
            confined=confined,
            lower_obstacle=lower_obstacle,
            upper_obstacle=upper_obstacle,
            ergodic=ergodic,
            jumps=jumps,
            actions=actions,
            **coefficients,
        )
        self.sense = self._given("sense") or "sup"

    def _validate(self) -> None:
        super()._validate()
        self._require("controls", "the set that the control ranges over")
        self._controls()
        check_sense(self._given("sense"))

    def _controls(self) -> Searchable | None:
        if not isinstance(controls := self._given("controls"), Searchable | Feedback):
            raise TypeError(
                f"`controls` is {controls!r}. Give Finite([...]), Interval(lo, hi), "
                "Box(...) or Feedback(rule). For two players, use Isaacs."
            )
        return None if isinstance(controls, Feedback) else controls

    def _sense(self) -> float:
        return -1.0 if self._given("sense") == "inf" else 1.0

    def _control(self, jet: Jet) -> Expr:
        # By the envelope theorem, N's derivative at the best α holds α fixed.
        at = jet.frozen
        rule = self._given("controls").rule
        best = as_expression("rule", rule, None, x=at.x, u=at.u, p=at.p, H=at.H)
        jet.perturbation = symbol(*best.ufl_shape)
        return best + jet.perturbation

    @property
    def _operator_name(self) -> str | None:  # type: ignore[override]
        return None if self._controls() else "A"


class Isaacs(HJB):
    """A zero-sum game: sup over α of inf over β of (A:D²u + b·∇u − cu − f) = 0.

    The second player, who chooses β, sees α. A ``"control"`` has the components of α,
    and then those of β.

    Parameters
    ----------
    A, b, c, f
        As in `HJB`, but a callable takes ``(x, alpha, beta)``, as may the rate of a
        jump. f may also take ``(x, alpha, beta, u)``.
    controls
        The pair of sets that α and β range over: each a `Finite`, `Interval` or `Box`.
    sense
        The first player's: ``"sup"``, which is the default, or ``"inf"``. The second
        player has the other.
    dirichlet, neumann, robin, lower_obstacle, upper_obstacle, ergodic, jumps
        As in `HJB`.
    confined, actions
        As in `HJB`. It is the first player who must keep the state in, and who takes
        any action that has no `sense` of its own.
    **coefficients
        Any further `keywords` of a subclass.
    """

    def _controls(self) -> Players:
        sets = self._given("controls")
        if not (
            isinstance(sets, Sequence)
            and len(sets) == 2
            and all(isinstance(own, Finite | Interval | Box) for own in sets)
        ):
            raise TypeError(
                f"`controls` is {sets!r}. Give a pair (first, second) with a Finite, "
                "Interval or Box for each player. For one player, use HJB; and for a "
                "Hamiltonian in closed form, FullyNonlinear."
            )
        return Players(*sets)

"""The monotone scheme at one node, in UFL. Solves, steps and gradients all print it.

A node has the differences δ±ₖ = u(x ± eₖ) − u(x) along the vectors of its frame, in
which the drift has the components bₖ. But for the diffusion, the numerical Hamiltonian
is

    N(x, u, p) + Σ sₖ (δ⁺ₖ + δ⁻ₖ)/2,    with p·eₖ = (δ⁺ₖ − δ⁻ₖ)/2.

So δ±ₖ has the rate (sₖ ± bₖ)/2, which is not negative if the speed sₖ is at least |bₖ|.
Upwinding takes sₖ = |bₖ| for each control. Lax and Friedrichs's local scheme takes the
largest |bₖ| between the one-sided gradients.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, replace
from ufl.core.expr import Expr

from ....problems.equation import Equation
from ....problems.jet import Jet, Operator, slices, symbol
from .form import Form


class Node(NamedTuple):
    """What the scheme reads at a node, beside the data.

    Attributes
    ----------
    duals, first
        The dual basis of its frame; and the δ±ₖ, by (k, sign).
    penalties
        The price of moving by each of those, which is 0 unless that is forbidden.
    state
        The jet's (u, p, D²u).
    linked, drifts
        If there are links, their values; and what their short jumps add to b.
    """

    duals: Any
    first: Any
    penalties: Any
    state: Any
    linked: Any = None
    drifts: Any = None

    @classmethod
    def of_symbols(cls, jet: Jet) -> Self:
        """Return one whose members are a kernel's inputs."""
        d, linked = jet.d, jet.linked
        drifts = None if linked is None else symbol(len(linked), d)
        return cls(symbol(d, d), symbol(d, 2), symbol(d, 2), jet.state, linked, drifts)

    @property
    def given(self) -> list[Any]:
        """The members that it has."""
        return [member for member in self if member is not None]


class NodeScheme(NamedTuple):
    """The numerical Hamiltonian without its second differences, and its derivatives.

    Attributes
    ----------
    value, merit
        The Hamiltonian; and what the best control makes largest.
    c, A, links, rates
        Its derivatives by −u, by D²u, by any linked values, and by the δ±ₖ.
    speeds
        The sₖ. One that has no bound is infinite here, and capped in the `value`.
    """

    value: Expr
    merit: Expr
    c: Expr
    A: Expr
    links: list[Expr]
    rates: Expr
    speeds: Sequence[Expr]


def upwind(equation: Equation, node: Node, operator: Operator) -> NodeScheme:
    """Return the scheme for A, b, c and f, which may read the control."""
    A, b, c, f = operator
    rest, links = -(c * node.state[0] + f), []
    if node.linked is not None:
        links = [link.weight for link in equation.coupling.links]
        rest += ufl.dot(equation.coupling.weights, node.linked)
        for k, link in enumerate(equation.coupling.links):
            if link.to is not None:
                b = b + link.weight * node.drifts[k, :]
    drift = [*ufl.dot(node.duals, b)]
    # At b = 0 the derivative of this by b is the centred difference.
    rates = _rates(speeds := [*map(abs, drift)], drift)
    penalised = equation.sense * node.first - node.penalties
    merit = ufl.inner(rates, penalised) + equation.sense * rest
    value = ufl.inner(rates, node.first) + rest
    return NodeScheme(value, merit, c, A, links, rates, speeds)


def lax_friedrichs(
    equation: Equation,
    node: Node,
    form: Form,
    tangent: Expr | None = None,
    least: Expr | None = None,
    one_sided: Expr | None = None,
) -> NodeScheme:
    """Return the scheme for a general F.

    Parameters
    ----------
    tangent
        What stands for F, without linked values, and its derivatives by the state.
    least
        Lower bounds on the speeds.
    one_sided
        It is positive for a vector that has one difference, and so no viscosity.
    """
    jet, d, F = equation.jet, equation.jet.d, form.F
    if node.linked is not None:
        F = replace(F, {node.linked: ufl.zero(len(node.linked))})
    derivatives = [*expand_derivatives(ufl.diff(F, jet.variable))]
    F, *slopes = [F, *derivatives] if tangent is None else tangent
    varying, drift = (
        ufl.dot(node.duals, ufl.as_vector(by[slices(d)[0]]))
        for by in (derivatives, slopes)
    )
    halves = [(node.first[k, 0] + node.first[k, 1]) / 2 for k in range(d)]
    floor = [0] * d if least is None else least
    centre = [*map(larger, map(abs, drift), floor)]
    within = _fastest(jet, node, varying, [q / 2 for q in halves], centre)
    speeds = _fastest(jet, node, varying, halves, within)
    within = [*map(_finite, within, centre)]
    used = [*map(_finite, speeds, within)]
    # The speed grows with the jump of ∇u, which adds to the derivative.
    growing = [3 * s - 2 * inner for s, inner in zip(used, within, strict=True)]
    if one_sided is not None:
        for k, b in enumerate(drift):
            growing[k] = ufl.conditional(one_sided[k] > 0, abs(b), growing[k])
    # The links, and their short jumps' drift, are upwinded by themselves.
    nothing = Operator(ufl.zero(d, d), ufl.zero(d), ufl.zero(), ufl.zero())
    of_links = upwind(equation, node, nothing)
    value = F + ufl.dot(ufl.as_vector(used), ufl.as_vector(halves)) + of_links.value
    A = ufl.as_matrix(np.array(slopes[slices(d)[1]], object).reshape(d, d).tolist())
    if form.reads == "entries":
        # Selling's differences take the place of this.
        value -= ufl.inner(A, jet.H)
    rates = _rates(growing, drift) + of_links.rates
    return NodeScheme(value, ufl.zero(), -slopes[0], A, of_links.links, rates, speeds)


def _rates(speeds: Sequence[Expr], drift: Sequence[Expr]) -> Expr:
    pairs = zip(speeds, drift, strict=True)
    return 0.5 * ufl.as_matrix([[s + b, s - b] for s, b in pairs])


def _fastest(
    jet: Jet, node: Node, drift: Expr, halves: Sequence[Expr], speeds: list[Expr]
) -> list[Expr]:
    """Return speeds, raised to each |bₖ| at the corners of a box round the jet's p."""
    for corner in product(*((-q, q) for q in halves)):
        shift = [0, *ufl.dot(ufl.as_vector(corner), node.duals), *[0] * jet.d**2]
        there = replace(drift, {jet.state: jet.state + ufl.as_vector(shift)})
        speeds = [*map(larger, map(abs, there), speeds)]
    return speeds


def _finite(speed: Expr, otherwise: Expr) -> Expr:
    return ufl.conditional(ufl.lt(speed, math.inf), speed, otherwise)


def larger(a: Expr, b: Expr) -> Expr:
    """Return the larger. Unlike max_value, it passes over an `a` that is NaN."""
    return ufl.conditional(ufl.gt(a, b), a, b)

"""Richardson's estimate of the error, from a result and its companion.

A companion solves the same problem with another degree, spacing or step. If its error
is ρ times the result's, then the result's is (companion − result) / (1 − ρ). For an
error of the order p, and r times the spacing or the step, ρ = rᵖ.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function

from ..elements.elements import Pair
from ..geometry.cells import (
    Cells,
    Space,
    cell_values,
    lagrange,
    reference_nodes,
    tabulate,
)
from ..geometry.fields import columns, function_of, interpolate, on_mesh
from ..problems.data.parameters import Parameters
from ..support.progress import phase

SECOND_ORDER = 2
"""That of BDF2."""
CHAIN_ORDER = 3 / 2
"""The chain's: between 2, where u is smooth, and 1, at a kink that is at rest."""
TRAVELLING_KINK_ORDER = 2 / 3
"""The chain's at a kink that travels, and so is smeared."""

# At a kink, what one more degree leaves is up to this part of what it gains. It is
# taken as so many times the ratio of the highest-degree parts of the error and of u.
_LONGEST_TAIL, _TAIL_PER_DECAY = 0.8, 3
# A shorter tail hardly changes the error of u. It is left out, since it would leave
# that part of the sawtooth in the derivatives of u + `u_error`.
_SHORTEST_TAIL = 0.1


def richardson_factor(contraction: Any) -> Any:
    """Return the error over the companion's difference, given ρ."""
    return 1 / (1 - contraction)


def other_degree(degree: int) -> int:
    """Return that of the nodes of a chain's companion: half, or for degree 1 twice."""
    return degree // 2 or 2


class Companion(NamedTuple):
    """A companion less the result, and ρ: one, or by regime, or by node too.

    The difference is NaN if there is no companion to be found. `constant` is that of
    the ergodic constants.
    """

    difference: Function
    contraction: np.ndarray | float
    constant: float = 0.0

    @property
    def error(self) -> np.ndarray:
        """The result's error, by (node of the difference, regime)."""
        return columns(self.difference) * richardson_factor(self.contraction)


class Estimate(NamedTuple):
    """The estimate of u* − u, and that of the size of an ergodic constant's error.

    If `u_error` also holds sizes, which have no sign and so no derivatives,
    `signed_error` is the plain sum of the companions' errors.
    """

    u_error: Function
    ergodic_error: float | None = None
    signed_error: Function | None = None

    def mapped(self, change: Callable[[Function], Function]) -> "Estimate":
        """Return it with a change to each Function."""
        signed = None if self.signed_error is None else change(self.signed_error)
        return Estimate(change(self.u_error), self.ergodic_error, signed)


def _sum_of(parts: Sequence[Any]) -> Any:
    """Return the sum of errors, but no less than any: their factors are too rough."""
    whole = np.sum(parts, axis=0)
    return np.copysign(np.abs([whole, *parts]).max(axis=0), whole)


def estimate(
    companions: Sequence[Companion], between_nodes: Function | None = None
) -> Estimate:
    """Return the estimates, given a companion for each source of error; collective.

    `between_nodes`, in the space of u, is the size of an error that no nodal values
    show. With it `u_error` has one degree more than u.
    """
    V = companions[0].difference.function_space()
    errors = [
        interpolate(c.difference, V, Cells(V.mesh())) * richardson_factor(c.contraction)
        for c in companions
    ]
    error = function_of(V, _sum_of(errors), "u_error")
    parts = [
        c.constant * richardson_factor(np.max(c.contraction, initial=0))
        for c in companions
    ]
    of_constant = float(np.nan_to_num(abs(_sum_of(parts)), nan=np.inf))
    # `_sum_of` jumps where the sum changes sign, so it has no derivatives.
    signed = function_of(V, np.sum(errors, axis=0))
    if between_nodes is None:
        return Estimate(error, of_constant, signed if errors[1:] else None)
    degree, cells = between_nodes.ufl_element().degree() + 1, Cells(V.mesh())
    W = lagrange(V.mesh(), degree, error.ufl_shape)
    nodal, between = (
        interpolate(on_mesh(f, V.mesh()), W, cells) for f in (error, between_nodes)
    )
    whole = function_of(W, nodal + np.copysign(between, nodal), "u_error")
    return Estimate(whole, of_constant, signed)


class Estimator:
    """Estimates the error of a pair (u, g) when it is called; collective.

    It keeps its own copies, and none of a scheme's large arrays. If the mesh has moved
    since the solve, it works on the one that the `parameters` give.

    Parameters
    ----------
    companions
        Takes the pair to its companions.
    between_nodes
        As in `estimate`.
    """

    def __init__(
        self,
        pair: Pair,
        parameters: Parameters,
        companions: Callable[[Pair], Sequence[Companion]],
        between_nodes: Function | None = None,
    ) -> None:
        self._pair = [f.copy(deepcopy=True) for f in pair]
        self._parameters, self._companions = parameters, companions
        self._between_nodes = between_nodes

    @phase("error")
    def __call__(self) -> Estimate:
        """Return the estimates."""
        mesh = self._pair[0].function_space().mesh()
        u, g = (on_mesh(f, self._parameters.mesh(mesh)) for f in self._pair)
        found = estimate(self._companions((u, g)), self._between_nodes)
        return found.mapped(lambda f: on_mesh(f, mesh))


def by_higher_degree(u: Function, higher: Function, constant: float = 0) -> Companion:
    """Return a solution of one degree more as the companion of u; collective.

    At a kink or a corner each further degree gains little. That shows in how the
    highest-degree part of the difference compares with that of u.
    """
    V = higher.function_space()
    difference = function_of(V, columns(higher) - interpolate(u, V, Cells(V.mesh())))
    last, before, size = (
        np.max(u.comm.allgather(values.max(axis=0, initial=0)), axis=0)
        for values in (
            highest_part(difference),
            highest_part(u),
            abs(columns(difference)),
        )
    )
    with np.errstate(all="ignore"):
        decay = np.minimum(_TAIL_PER_DECAY * last / before, _LONGEST_TAIL)
        tail = np.where(last * before > 0, np.minimum(2 * last / size, 1) * decay, 0)
    tail *= tail > _SHORTEST_TAIL
    return Companion(difference, tail / (1 + tail), constant)


def highest_part(f: Function) -> np.ndarray:
    """Return the size of f less its interpolant of one degree less: (cell, regime)."""
    V, values = f.function_space(), cell_values(f)
    if V.ufl_element().degree() == 1:
        return np.ptp(values, axis=1) / 2
    return abs(less_lower_degree(V) @ values).max(axis=1)


def less_lower_degree(V: Space) -> np.ndarray:
    """Return the matrix that subtracts from a cell's values their lower interpolant."""
    nodes, degree = reference_nodes(V), V.ufl_element().degree()
    if degree == 1:
        return np.eye(len(nodes)) - 1 / len(nodes)
    V, lower = (lagrange(V.mesh(), k) for k in (degree, degree - 1))
    return np.eye(len(nodes)) - tabulate(lower, nodes) @ tabulate(
        V, reference_nodes(lower)
    )

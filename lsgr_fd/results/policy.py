"""The policy of a solution: its control, and where it stops or acts.

A scheme leaves what it chose at the nodes with its `Solution`, and a file keeps that.
Everything else reads it through `Policy`. Every function is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from firedrake import Constant, Function
from ufl.algorithms.analysis import extract_type
from ufl.classes import Grad

from ..elements.confinement import confine
from ..geometry.cells import Cells, broken_family, reference_nodes, space_of_shape
from ..geometry.fields import columns, function_of
from ..geometry.neighbours import ROUND_OFF, Neighbours, between_jumps, jumps_of
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..kernels.pointwise import Pointwise
from ..problems.controls import Box, Finite, Interval
from ..problems.jet import slices
from .recovery import Derivatives

# Parts of the way from a cell's node to its centre: that at which the coefficients are
# the cell's own, and that at which u shows the cell's side of a kink through the node.
_JUST_INSIDE, _WELL_INSIDE = 1e-9, 1 / 3
_PUBLIC = "contact", "action", "impulse"


@dataclass(frozen=True, eq=False, kw_only=True)
class Policy:
    """What to do in one regime. The control is best for the `states` at the `sites`.

    A Function that the problem has no use for is None.

    Attributes
    ----------
    kernels
        Those of the problem, or of the Hamiltonian that a file kept.
    reads_g
        Whether the control reads g, or else derivatives that are recovered from u.
    kink
        1 at the nodes where the centred gradient g does not give the chain's control:
        where ∇u or the data jump, and no noise smooths that.
    upwind
        The gradient that does give it. It is g away from the kinks.
    site
        Where the data jump, the tiny step from the node to where the chain read them.
    linked
        What the jumps and the changes of regime read of u, if the control reads it.
    contact, action, impulse
        As in `Solution`, but at the nodes.
    size
        The impulse in the set that is searched.
    control
        A table of the control, which stands in for a file that has no Hamiltonian.
    improved
        The derivatives of a better u, to be read in place of its own.
    """

    u: Function
    g: Function
    kernels: Kernels | None
    reads_g: bool = True
    kink: Function | None = None
    upwind: Function | None = None
    site: Function | None = None
    linked: Function | None = None
    contact: Function | None = None
    action: Function | None = None
    impulse: Function | None = None
    size: Function | None = None
    control: Function | None = None
    improved: Derivatives | None = None

    @classmethod
    def of(cls, solution: Any, kernels: Kernels | None = None) -> Self:
        """Return that of one regime's solution, for its own problem or for another."""
        if solution._origin and not kernels:
            kernels = solution._origin.model.kernels
        kernels = kernels or solution._hamiltonian
        fields = {name: getattr(solution, name) for name in _PUBLIC}
        fields |= {} if kernels else {"control": solution.control}
        fields |= solution._decisions or {}
        # Where it steers the drift alone, the chain chose by differences such as g's.
        # And at a confined side ∇u may be singular, which polynomials fit worse than g.
        sides = kernels.equation.conditions if kernels else ()
        confined = any(side.kind == "confined" for side in sides)
        if controls_the_noise(kernels) or not (
            confined or solution.method == "monotone"
        ):
            fields["reads_g"] = Derivatives.of(solution).g is not None
        return cls(u=solution.u, g=solution.g, kernels=kernels, **fields)

    @cached_property
    def hamiltonian(self) -> Kernels:
        """The kernels, with what the links read if the control depends on that."""
        assert self.kernels
        controlled = self.kernels.equation.has_controlled_links
        return self.kernels.reading(self.linked if controlled else None)

    def at(self, points: Points, what: str) -> np.ndarray:
        """Return a row of one of the Functions, or of the control, for each point."""
        if what == "control" and self.kernels:
            search = self.search(self.hamiltonian.policy, self.sites(points))
            return search(self.confined(points))
        f = getattr(self, what)
        if _are_nodes(points, f):
            return columns(f)
        around = Neighbours(f.function_space(), points.x)
        values = around.values(f)
        if what in ("contact", "action"):
            return values[np.arange(len(values)), around.nearest]
        jumps = around.values(jumps_of(f))
        found = between_jumps(around.weights, around.nearest, values, jumps)
        # A polynomial overshoots where a control reaches the end of its set.
        return np.clip(found, *_range(f))

    def search(self, kernel: Pointwise, points: Points) -> Evaluator:
        """Return a kernel of the `hamiltonian` at points, as a function of a state."""
        equation = self.hamiltonian.equation
        return Evaluator(equation, kernel, points, np.zeros(len(points.x)))

    def states(self, points: Points, sides: np.ndarray | None = None) -> np.ndarray:
        """Return the rows (u, ∇u, D²u), with the `upwind` gradient beside a `kink`.

        Each point takes the side of the kink that it is on, or that its row of `sides`
        is on.
        """
        states = self._smooth_states(points, self._derivatives)
        if self.kink is not None:
            near, p, _ = self._beside_kinks(points, sides)
            states[near, slices(points.x.shape[1])[0]] = p
        return states

    @property
    def _derivatives(self) -> Derivatives:
        return self.improved or Derivatives(self.u, self.g if self.reads_g else None)

    @property
    def _orders(self) -> range:
        """Those of the derivatives of u that the control may read."""
        return range(2 + controls_the_noise(self.kernels))

    def _smooth_states(self, points: Points, derivatives: Derivatives) -> np.ndarray:
        parameters = self.hamiltonian.equation.parameters
        found = [derivatives.at(points, n, parameters) for n in self._orders]
        if len(found) < 3:
            found.append(points.sample(Grad(self.g), "`solution`", parameters))
        return np.hstack(found)

    def transposed(
        self, points: Points, loads: np.ndarray
    ) -> Iterator[tuple[Function, np.ndarray]]:
        """Yield u or g with loads at its nodes, given loads on smooth `states`."""
        parameters = self.hamiltonian.equation.parameters
        parts = np.split(loads, [1, 1 + points.x.shape[1]], axis=1)
        for n in self._orders:
            yield self._derivatives.transposed(points, n, parts[n], parameters)

    def error_at(self, points: Points, improved: Derivatives) -> np.ndarray:
        """Return the size of the control's error, given a better u's derivatives.

        It is how far the control moves if the states err by that much either way, since
        beside a switch only one of the two ways would show.
        """
        kernels, states = self.hamiltonian, self.states(points)
        change = self._smooth_states(points, improved) - states
        search = self.search(kernels.policy, self.sites(points))
        control, errors = search(confine(kernels, points, states)), []
        best = search.controls.copy()
        for moved in (states + change, states - change):
            # Of equally good controls, the search keeps the one that it starts from.
            search.controls[:] = best
            errors.append(
                self._distance(search(confine(kernels, points, moved)), control)
            )
        return np.fmax(*errors)

    def _distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return that of controls by component, the short way round a period."""
        return abs(self._unwrapped(first, second) - second)

    def _unwrapped(self, controls: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Return controls, moved by whole periods to be `near` some others."""
        equation, controls = self.hamiltonian.equation, controls.copy()
        if isinstance(equation.controls, Interval | Box):
            lo, hi, _ = equation.control_set().bounds()
            for i, side in enumerate(equation.controls.intervals):
                if getattr(side, "periodic", False) and (period := hi[i] - lo[i]):
                    turns = np.round((controls[..., i] - near[..., i]) / period)
                    controls[..., i] -= period * turns
        return controls

    def sites(self, points: Points) -> Points:
        """Return where to read the data for some points: off any jump through them."""
        if self.site is None:
            return points
        near, _, offsets = self._beside_kinks(points)
        x = points.x.copy()
        x[near] += offsets
        return Points(points.mesh, Cells(points.mesh).wrapped(x), strict=False)

    def _beside_kinks(
        self, points: Points, sides: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """Return which points are beside a kink, and `one_sided` for those."""
        parameters = self.hamiltonian.equation.parameters
        near = abs(points.sample(self.kink, "`solution`")[:, 0]) > ROUND_OFF
        x = points.x if sides is None else sides
        around = Neighbours(self.u.function_space(), x[near])
        upwind = around.values(self.upwind)
        return near, *one_sided(
            around.weights,
            around.offsets(),
            around.values(parameters.function(self.u))[..., 0],
            upwind,
            0 * upwind if self.site is None else around.values(self.site),
            points.sample(Grad(self.u), "`solution`", parameters)[near],
        )

    def confined(self, points: Points) -> np.ndarray:
        """Return the `states`, with p such that the control stays at confined sides."""
        return confine(self.hamiltonian, points, self.states(points))

    def control_function(self) -> Function | None:
        """Return any control at the nodes of discontinuous linear functions.

        One from a finite set is constant on each cell.
        """
        equation = self.hamiltonian.equation
        if equation.control is None:
            return None
        cells = Cells(mesh := self.u.function_space().mesh())
        degree = 0 if isinstance(equation.controls, Finite) else 1
        V = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
        X = reference_nodes(V)
        inward = X.mean(axis=0) - X
        sides = cells.points(X + _WELL_INSIDE * inward).reshape(-1, cells.d)
        X += _JUST_INSIDE * inward
        x = cells.points(X).reshape(-1, cells.d)
        points = Points(mesh, x, rule=(np.arange(cells.count), X))
        search = self.search(kernel := self.hamiltonian.policy, points)
        states = confine(self.hamiltonian, points, self.states(points, sides))
        values = search(states)
        by_cell = values.reshape(cells.count, len(X), kernel.width)
        if isinstance(equation.controls, Interval | Box):
            # Of equally good controls, a cell's nodes must all take the same branch.
            first = np.repeat(search.controls[:: len(X)], len(X), axis=0)
            steps = equation.control_set().bounds()[2]
            rows = np.flatnonzero(~(abs(search.controls - first) <= steps).all(axis=1))
            again = search.at(rows)
            again.controls[:] = first[rows]
            values[rows] = again(states[rows])
            by_cell = self._unwrapped(by_cell, by_cell[:, :1])
        V = space_of_shape(mesh, V.ufl_element(), equation.control.ufl_shape)
        return function_of(V, cells.at_nodes(V, by_cell), "control")


def controls_the_noise(kernels: Kernels | None) -> bool:
    """Return whether A depends on the control, so that the best one reads D²u."""
    if not (
        kernels and (operator := kernels.equation.operator or kernels.equation.feedback)
    ):
        return False
    jet = kernels.equation.jet
    return any(
        c is jet.alpha or c is jet.state for c in extract_type(operator.A, Constant)
    )


def one_sided(
    weights: np.ndarray,
    offsets: np.ndarray,
    u: np.ndarray,
    upwind: np.ndarray,
    sites: np.ndarray,
    in_cell: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient on each point's side of a kink, and the step to its site.

    u has two smooth branches there, and the point is on that of the node whose tangent
    plane is nearest to u. That places the kink to second order. A node on a jump of the
    data has chosen for the orthant of its site, and serves no other. A point that none
    serves has `in_cell`, the gradient of u's interpolant. The other arrays are by
    (point, node).
    """
    serves = (abs(weights) > ROUND_OFF) & ((offsets + sites) * sites >= 0).all(axis=2)
    linearised = u + np.einsum("pki,pki->pk", upwind, offsets)
    misses = abs(linearised - np.einsum("pk,pk->p", weights, u)[:, None])
    best = np.arange(len(u)), np.where(serves, misses, np.inf).argmin(axis=1)
    served = serves[best][:, None]
    return np.where(served, upwind[best], in_cell), sites[best] * served


def _are_nodes(points: Points, f: Function) -> bool:
    """Return whether the points are a continuous Function's own nodes."""
    V = f.function_space()
    return points.space is not None and points.space.node_set is V.node_set


def _range(f: Function) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest nodal value of each component."""
    own = [np.max(sign * columns(f), axis=0, initial=-np.inf) for sign in (-1, 1)]
    least, largest = np.max(f.comm.allgather(own), axis=0)
    return -least, largest

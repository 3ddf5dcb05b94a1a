"""The policy of a solution: its control, and where it stops or acts.

A scheme leaves what it chose at the nodes with its `Solution`, and a file keeps that.
Everything else reads it through `Policy`. Every function is collective.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from firedrake import Function
from ufl.classes import Grad

from ..elements.confinement import confine
from ..geometry.cells import Cells, broken_family, reference_nodes, space_of_shape
from ..geometry.fields import columns, function_of
from ..geometry.neighbours import ROUND_OFF, Neighbours, between_jumps, jumps_of
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..kernels.pointwise import Pointwise
from ..problems.controls import Box, Finite, Interval
from ..problems.jet import blend, slices

# The part of the way to a cell's centre at which its coefficients count as its own.
_JUST_INSIDE = 1e-9
_PUBLIC = "control", "contact", "action", "impulse"


@dataclass(frozen=True, eq=False, kw_only=True)
class Policy:
    """What to do in one regime. The control is the best one at the `states`.

    A Function that the problem has no use for is None.

    Attributes
    ----------
    kernels
        Those of the problem, if it is known.
    nodal_control
        The chain's own control at each node, in the set that is searched. It is the
        best for upwind differences, and so is right also where the data jump.
    ridge, upwind
        1 at the nodes where u has a kink that the state leaves to either side; and the
        gradient that the scheme chose its control by, which is one-sided there.
    linked
        What the jumps and the changes of regime read of u, if the control reads it.
    contact, action, impulse
        As in `Solution`, but at the nodes.
    size
        The impulse in the set that is searched.
    control
        A table of the control, which stands in where the problem is not known.
    """

    u: Function
    g: Function
    kernels: Kernels | None
    nodal_control: Function | None = None
    ridge: Function | None = None
    upwind: Function | None = None
    linked: Function | None = None
    contact: Function | None = None
    action: Function | None = None
    impulse: Function | None = None
    size: Function | None = None
    control: Function | None = None

    @classmethod
    def of(cls, solution: Any, kernels: Kernels | None = None) -> Self:
        """Return that of one regime's solution, for its own problem or for another."""
        if solution._origin and not kernels:
            kernels = solution._origin.model.kernels
        fields = {name: getattr(solution, name) for name in _PUBLIC}
        fields |= solution._decisions or {}
        return cls(u=solution.u, g=solution.g, kernels=kernels, **fields)

    @cached_property
    def hamiltonian(self) -> Kernels:
        """The kernels, with what the links read."""
        assert self.kernels
        return self.kernels.reading(self.linked)

    def at(self, points: Points, what: str) -> np.ndarray:
        """Return a row of one of the Functions, or of the control, for each point."""
        if what == "control" and self.kernels:
            return self.search(self.hamiltonian.policy, points)(self.confined(points))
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

    def states(self, points: Points) -> np.ndarray:
        """Return the rows (u, p, H). They are (u, g, Dg), but beside a `ridge`."""
        fields = self.u, self.g, Grad(self.g)
        parameters = self.hamiltonian.equation.parameters
        states = np.hstack([points.sample(f, "`solution`", parameters) for f in fields])
        if self.ridge is not None:
            near = abs(points.sample(self.ridge, "`solution`")[:, 0]) > ROUND_OFF
            around = Neighbours(self.u.function_space(), points.x[near])
            states[near, slices(points.x.shape[1])[0]] = one_sided(
                around.weights,
                around.offsets(),
                around.values(parameters.function(self.u))[..., 0],
                around.values(self.upwind),
            )
        return states

    def confined(self, points: Points) -> np.ndarray:
        """Return the `states`, with p such that the control stays at confined sides."""
        return confine(self.hamiltonian, points, self.states(points))

    def control_function(self, degree: int, θ: float = 1) -> Function | None:
        """Return any control at the nodes of discontinuous polynomials of this degree.

        It is best at θp + (1 − θ)∇u. One from a finite set is constant on each cell.
        """
        equation = self.hamiltonian.equation
        if equation.control is None:
            return None
        cells = Cells(mesh := self.u.function_space().mesh())
        degree *= not isinstance(equation.controls, Finite)
        V = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
        X = reference_nodes(V)
        X += _JUST_INSIDE * (X.mean(axis=0) - X)
        x = cells.points(X).reshape(-1, cells.d)
        points = Points(mesh, x, rule=(np.arange(cells.count), X))
        search = self.search(kernel := self.hamiltonian.policy, points)
        states, p = self.states(points), slices(cells.d)[0]
        if θ != 1:
            states[:, p] = blend(θ, states[:, p], points.sample(Grad(self.u), "u"))
        values = search(states := confine(self.hamiltonian, points, states))
        by_cell = values.reshape(cells.count, len(X), kernel.width)
        if isinstance(equation.controls, Interval | Box):
            # Of equally good controls, a cell's nodes must all take the same branch.
            first = np.repeat(search.controls[:: len(X)], len(X), axis=0)
            lo, hi, steps = equation.control_set().bounds()
            rows = np.flatnonzero(~(abs(search.controls - first) <= steps).all(axis=1))
            again = search.at(rows)
            again.controls[:] = first[rows]
            values[rows] = again(states[rows])
            for i, side in enumerate(equation.controls.intervals):
                if getattr(side, "periodic", False) and (period := hi[i] - lo[i]):
                    turns = np.round((by_cell[..., i] - by_cell[:, :1, i]) / period)
                    by_cell[..., i] -= period * turns
        V = space_of_shape(mesh, V.ufl_element(), equation.control.ufl_shape)
        return function_of(V, cells.at_nodes(V, by_cell), "control")


def one_sided(
    weights: np.ndarray, offsets: np.ndarray, u: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """Return the gradient on each point's side of a kink. Arrays are by (point, node).

    u has two smooth branches there, and the point is on that of the node whose tangent
    plane is nearest to u. That places the kink to second order.
    """
    planes = u + np.einsum("pki,pki->pk", gradients, offsets)
    misses = abs(planes - np.einsum("pk,pk->p", weights, u)[:, None])
    best = np.where(abs(weights) > ROUND_OFF, misses, np.inf).argmin(axis=1)
    return gradients[np.arange(len(best)), best]


def _are_nodes(points: Points, f: Function) -> bool:
    """Return whether the points are a continuous Function's own nodes."""
    V = f.function_space()
    return points.space is not None and points.space.node_set is V.node_set


def _range(f: Function) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest nodal value of each component."""
    own = [np.max(sign * columns(f), axis=0, initial=-np.inf) for sign in (-1, 1)]
    least, largest = np.max(f.comm.allgather(own), axis=0)
    return -least, largest

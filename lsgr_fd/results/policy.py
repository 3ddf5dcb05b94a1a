"""The policy of a solution: its control, and where it stops or acts.

A scheme leaves what it chose at the nodes with its `Solution`, and a file keeps that.
Everything else reads it through `Policy`. Every function is collective.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from firedrake import Constant, Function
from ufl.algorithms.analysis import extract_type
from ufl.classes import Grad

from ..elements.confinement import confinement
from ..geometry.cells import (
    Cells,
    broken_family,
    cell_values,
    reference_nodes,
    space_of_shape,
    tabulate,
)
from ..geometry.fields import columns, mesh_of
from ..geometry.neighbours import ROUND_OFF, Neighbours, between_jumps, jumps_of
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..kernels.pointwise import Pointwise
from ..problems.controls import Box, Finite, Interval
from ..problems.jet import slices
from ..support.parallel import maxima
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
        What the jumps and the changes of regime read of u.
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
        kernels = kernels or kernels_of(solution)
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

    def states(self, points: Points) -> np.ndarray:
        """Return the rows (u, ∇u, D²u), with the `upwind` gradient beside a `kink`.

        Each point takes the side of the kink that it is on.
        """
        states = self._smooth_states(points, self._derivatives)
        if self.kink is not None:
            near, p, _ = self._beside_kinks(points)
            states[near, slices(points.x.shape[1])[0]] = p
        return states

    @property
    def _derivatives(self) -> Derivatives:
        return self.improved or Derivatives(self.u, self.g if self.reads_g else None)

    @property
    def _orders(self) -> range:
        """Those of the derivatives of u that the control may read."""
        return range(2 + controls_the_noise(self.kernels))

    def _completed(
        self, parts: list[np.ndarray], of_g: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Return states, given their parts of the `_orders`, and what returns Dg."""
        if len(parts) < 3 and self.hamiltonian.equation.operator:
            # A:D²u is the same for every control. A rule may still read it.
            parts = [*parts, np.tile(np.zeros_like(parts[1]), parts[1].shape[-1])]
        return np.concatenate(parts if len(parts) == 3 else [*parts, of_g()], axis=-1)

    def _smooth_states(self, points: Points, derivatives: Derivatives) -> np.ndarray:
        parameters = self.hamiltonian.equation.parameters
        return self._completed(
            [derivatives.at(points, n, parameters) for n in self._orders],
            lambda: points.sample(Grad(self.g), "`solution`", parameters),
        )

    def transposed(
        self, points: Points, loads: np.ndarray
    ) -> Iterator[tuple[Function, np.ndarray]]:
        """Yield u or g with loads at its nodes, given loads on smooth `states`."""
        parameters = self.hamiltonian.equation.parameters
        parts = np.split(loads, [1, 1 + points.x.shape[1]], axis=1)
        for n in self._orders:
            yield self._derivatives.transposed(points, n, parts[n], parameters)

    def error_at(
        self, points: Points, improved: Derivatives, sizes: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """Return the size of the control's error, given a better u's derivatives.

        It is how far the control moves if the states err by that much either way, since
        beside a switch only one of the two ways would show. The nth gradient errs by at
        least sizes(n).
        """
        kernels, states = self.hamiltonian, self.states(points)
        change = self._smooth_states(points, improved) - states
        least = np.hstack([*map(sizes, self._orders)])
        read = change[:, : least.shape[1]]
        read[:] = np.copysign(np.maximum(abs(read), least), read)
        search = self.search(kernels.policy, self.sites(points))
        confine = confinement(kernels, points)
        control, errors = search(confine(states)), []
        best = search.controls.copy()
        for moved in (states + change, states - change):
            # Of equally good controls, the search keeps the one that it starts from.
            search.controls[:] = best
            errors.append(self._distance(search(confine(moved)), control))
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

    def _beside_kinks(self, points: Points) -> tuple[np.ndarray, ...]:
        """Return which points are beside a kink, and `one_sided` for those."""
        parameters = self.hamiltonian.equation.parameters
        near = abs(points.sample(self.kink, "`solution`")[:, 0]) > ROUND_OFF
        around = Neighbours(self.u.function_space(), points.x[near])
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
        return confinement(self.hamiltonian, points)(self.states(points))

    def control_finder(self, cells: Cells) -> Callable[[], Function]:
        """Return what finds the control at the nodes of discontinuous linear functions.

        One from a finite set is constant on each cell. The `cells` are those of the
        solve. All that needs other ranks is done here, so one rank may call it alone.
        """
        equation, mesh = self.hamiltonian.equation, cells.mesh
        degree = 0 if isinstance(equation.controls, Finite) else 1
        V = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
        X = reference_nodes(V)
        X, sides = (X + s * (X.mean(axis=0) - X) for s in (_JUST_INSIDE, _WELL_INSIDE))
        x = cells.points(X).reshape(-1, cells.d)
        points = Points(mesh_of(self.u), x, rule=(np.arange(cells.count), X))
        search = self.search(self.hamiltonian.policy, points)
        confine = confinement(self.hamiltonian, points)
        fields = [self._derivatives.function(points, n) for n in self._orders]
        for f in (*fields, self.g, self.kink, self.upwind, self.site):
            if f is not None:
                f.dat.data_ro_with_halos  # noqa: B018
        # Ranks that made their Functions in different orders would compile apart.
        assert equation.control is not None
        V = space_of_shape(mesh, V.ufl_element(), equation.control.ufl_shape)
        nodal = (control := Function(V, name="control")).dat.data

        def find() -> Function:
            states = confine(self._states_in(cells, X, sides, fields))
            values = self._on_one_branch(search, states, len(X))
            nodal[:] = cells.at_nodes(V, values).reshape(nodal.shape)
            return control

        return find

    def _states_in(
        self, cells: Cells, X: np.ndarray, sides: np.ndarray, fields: list[Function]
    ) -> np.ndarray:
        """Return the `states` at the reference points X, on the `sides` of any kink.

        The `fields` are u and its derivatives. Given their halos, it is not collective.
        """

        def gradient(f: Function) -> np.ndarray:
            found = cells.jet(f, cell_values(f), X, slice(None))[1]
            return found.reshape(cells.count, len(X), math.prod(found.shape[2:]))

        parts = [tabulate(f.function_space(), X) @ cell_values(f) for f in fields]
        states = self._completed(parts, lambda: gradient(self.g))
        if self.kink is not None:
            V, p = self.u.function_space(), slices(cells.d)[0]
            near = abs(cell_values(self.kink)[..., 0] @ tabulate(V, X).T) > ROUND_OFF
            c, k = np.nonzero(near)
            offsets = (
                cells.points(sides)[near, None] - cells.points(reference_nodes(V))[c]
            )
            u, upwind = cell_values(self.u)[c, :, 0], cell_values(self.upwind)[c]
            sites, in_cell = 0 * upwind, states[c, k, p]
            if self.site is not None:
                sites, in_cell = cell_values(self.site)[c], gradient(self.u)[near]
            weights = tabulate(V, sides)[k]
            states[c, k, p] = one_sided(weights, offsets, u, upwind, sites, in_cell)[0]
        return states.reshape(-1, states.shape[2])

    def _on_one_branch(
        self, search: Evaluator, states: np.ndarray, count: int
    ) -> np.ndarray:
        """Return the control by (cell, point), for so many points in each cell.

        Of equally good controls, a cell's points must all take the same branch.
        """
        equation, values = search.equation, search(states)
        by_cell = values.reshape(-1, count, values.shape[1])
        if not isinstance(equation.controls, Interval | Box):
            return by_cell
        first = np.repeat(search.controls[::count], count, axis=0)
        steps = equation.control_set().bounds()[2]
        rows = np.flatnonzero(~(abs(search.controls - first) <= steps).all(axis=1))
        again = search.at(rows)
        again.controls[:] = first[rows]
        values[rows] = again(states[rows])
        return self._unwrapped(by_cell, by_cell[:, :1])


def kernels_of(solution: Any) -> Kernels | None:
    """Return those of one regime's problem, or of the Hamiltonian that a file kept."""
    return solution._origin.model.kernels if solution._origin else solution._hamiltonian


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
    least, largest = maxima(f.comm, own)
    return -least, largest

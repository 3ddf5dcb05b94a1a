"""One regime's chains on all levels, with its data read at the nodes."""

import numpy as np

from ...elements.elements import Elements
from ...problems.data.parameters import Parameters
from ...problems.implicit import ImplicitStep
from ...stencils.subgradients import is_convex
from ...support.parallel import anywhere
from ..coupling.formulas import NodalFormula
from ..coupling.landings import Landings
from ..coupling.links import LinkKernels, Links
from ..model import Model
from ..obstacles import Obstacles
from ..sides.boundary import Boundary
from .actions import ActionKernels, Actions
from .chain import Chain
from .convexity import attainable, check_total_curvature
from .differences import NodalDifferences
from .hamiltonian.base import Hamiltonian
from .hamiltonian.by_rule import ByRule
from .hamiltonian.kernels import ChainKernels
from .hamiltonian.lax_friedrichs import LaxFriedrichs
from .hamiltonian.oberman import Oberman
from .hamiltonian.oliker_prussner import OlikerPrussner
from .levels import BoundaryNodes, GridLevel
from .nodal_data import NodalData
from .sites import SitePoints, Sites, obstacles_at_nodes
from .targets import TargetData

_BY_FORM = {
    "entries": LaxFriedrichs,
    "eigenvalues": Oberman,
    "determinant": OlikerPrussner,
}


class RegimeLevels:
    """The chains of one `regime`, given as (j, count). Every method is collective.

    Attributes
    ----------
    chains
        Those that have been needed for the present parameters, from the finest down.
    site_points
        The points at which the coefficients are read.
    unattained
        A warning, if a convex u has had to leave the Dirichlet data.
    """

    def __init__(
        self, model: Model, elements: Elements, regime: tuple[int, int]
    ) -> None:
        self.model, self.elements, self._regime = model, elements, regime
        self.equation, self.kernels = model.equation, model.compiled(ChainKernels)
        self.boundary = Boundary.of(model.kernels, elements, 1)
        self.boundary_nodes = BoundaryNodes(elements, self.boundary)
        self._β = np.zeros(0)
        self._landings: dict[int, Landings] = {}
        self.chains: list[Chain] = []
        self._read()

    def set_parameters(self, parameters: Parameters) -> None:
        """Take these values of the problem's data."""
        self.model = self.model.bind(parameters)
        self.equation = self.model.equation
        self.boundary = self.boundary.bind(parameters)
        self._read()

    def _read(self) -> None:
        """Make the finest chain. Its stencils stay, unless β or a target has moved."""
        elements, equation = self.elements, self.model.equation
        conditions = self.boundary_nodes.conditions(self.boundary)
        self._earlier = self.chains
        if not np.array_equal(conditions[:, 2:], self._β):
            self._β, self._earlier, self._landings = conditions[:, 2:], [], {}
            self._finest = self._uncut = GridLevel.finest(
                elements, self.boundary_nodes, self._β, self.model.widening
            )
            self.site_points = SitePoints(equation, elements, self._finest)
        self.target_data = None
        if equation.targets:
            self.target_data = TargetData(self.model.kernels, elements, self._uncut)
            old, new = self._finest.stencils.targets, self.target_data.targets
            same = old and all(map(np.array_equal, old, new))
            if anywhere(elements.comm, not same):
                self._finest, self._earlier = self._uncut.with_targets(new), []
        self._evaluators = self.kernels.read(
            self.site_points.points, self.model.parameters
        )
        self.obstacles = None
        if equation.obstacles:
            self.obstacles = Obstacles(self.model.kernels, elements, self.boundary)
        data, self.unattained = self._nodal_data(conditions[:, :2]), None
        form = self.kernels.form
        if form and form.is_convex and is_convex(self._finest.stencils):
            if not equation.ergodic and (kernel := self.model.kernels.right_side):
                check_total_curvature(kernel, elements)
            data, self.unattained = attainable(self._finest, data)
        self.chains = []
        self._add(self._finest, self.site_points.sites(equation.parameters), data)

    def _nodal_data(self, conditions: np.ndarray) -> NodalData:
        elements, boundary, values = self.elements, self.boundary, self.model.parameters
        rows, time_shifts = np.zeros((len(boundary.counts), 5)), np.zeros(2)
        rows[boundary.nodes, 0], rows[boundary.nodes, 1] = 1, boundary.values
        if isinstance(self.equation, ImplicitStep):
            shift, history, euler_shift, *rest = self.equation.derivative
            time_shifts[:] = values[shift][0], values[euler_shift][0]
            rows[:, 2:] = np.transpose([values[f] for f in (history, *rest)])
        obstacles = None
        if self.obstacles:
            obstacles = obstacles_at_nodes(
                self.obstacles, self.equation, elements, self._finest
            )
        return NodalData(
            elements.comm,
            rows[:, 0] > 0,
            rows[:, 1],
            obstacles,
            time_shifts,
            rows[:, 2:],
            conditions,
            self.target_data.values if self.target_data else np.zeros(0),
        )

    def moves_on(
        self,
        level: GridLevel,
        depth: int,
        earlier: Links | None = None,
        earlier_actions: Actions | None = None,
    ) -> tuple[Links | None, Actions | None]:
        """Return the links and the actions on a level, for the present parameters."""
        coupling, parameters = self.equation.coupling, self.model.parameters
        nodes, links, actions = self.elements.nodes, None, None
        if not (coupling.links or coupling.actions):
            return None, None
        rows = level.nodes - self._finest.numbering.first
        if depth not in self._landings:
            self._landings[depth] = Landings(
                level.stencils.node_set, level.nodes, self.boundary_nodes
            )
        where = self._regime, self._landings[depth], self.boundary
        if coupling.links:
            linking = self.model.compiled(LinkKernels)
            formulas = {
                k: f.of_nodes(rows) for k, f in linking.read(nodes, parameters).items()
            }
            links = Links(linking, formulas, level.numbering, *where, earlier=earlier)
        if coupling.actions:
            acting = self.model.compiled(ActionKernels)
            read = [
                NodalFormula.at(kernel.bind(parameters), nodes).of_nodes(rows)
                for kernel in acting.kernels
            ]
            actions = Actions(acting, read, level, *where, earlier_actions)
        return links, actions

    def _add(self, level: GridLevel, sites: Sites, data: NodalData) -> None:
        """Add a level's chain, with what still serves of that for the last data."""
        equation, depth = self.equation, len(self.chains)
        earlier = self._earlier[depth] if depth < len(self._earlier) else None
        kind: type[Hamiltonian] = Hamiltonian if equation.operator else ByRule
        if form := self.kernels.form:
            kind = _BY_FORM[form.reads]
        before = (earlier.links, earlier.actions) if earlier else (None, None)
        links, actions = self.moves_on(level, depth, *before)
        last = earlier.hamiltonian if earlier else None
        hamiltonian = kind(self.kernels, self._evaluators, level, sites, last, links)
        self.chains.append(Chain(level, hamiltonian, data, links, actions))

    def without_targets(self, differences: NodalDifferences) -> NodalDifferences:
        """Return the finest level's differences, with none cut short at a target."""
        if not self.target_data:
            return differences
        exits = differences.exits[: self._uncut.stencils.frames.exits.shape[0]]
        return NodalDifferences(self._uncut, differences.u, None, exits)

    def coarsen(self) -> None:
        """Add the next coarser chain."""
        chain, level = self.chains[-1], self.chains[-1].level
        assert level.coarsening
        self._add(
            level.below,
            chain.hamiltonian.sites.of_nodes(level.coarsening.kept),
            chain.data.coarsened(level),
        )

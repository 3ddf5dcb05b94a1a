"""Least-squares gradient recovery for elliptic equations in nondivergence form.

The names in ``__all__``, and the functions in `configs`, are the public interface.
"""

from .support import parallel as _parallel
from .support.compat import installation as _installation

_installation.check_installation()
_parallel.hold_the_world()

from . import configs
from .diagnostics.cordes import CordesReport
from .drivers.adapt import solve_adaptive
from .drivers.move import move_mesh
from .drivers.process.density import evolve_density, stationary_density
from .drivers.process.paths import Paths, simulate
from .drivers.report import cordes
from .drivers.solve import Solver, solve
from .drivers.study import ConvergenceTable, convergence_study
from .drivers.system import System
from .drivers.time.evolve import evolve
from .geometry.grids import grid_mesh
from .geometry.shapes import ball_mesh, disk_mesh
from .problems.base import Problem
from .problems.conditions import Robin
from .problems.controls import Box, Feedback, Finite, Interval
from .problems.coupling.actions import Impulse, Push
from .problems.coupling.coupled import Coupled
from .problems.coupling.jumps import Jumps
from .problems.coupling.regimes import Regimes
from .problems.data.grid import from_grid
from .problems.eigenvalues import eigenvalues
from .problems.fully_nonlinear import FullyNonlinear
from .problems.functional import Functional
from .problems.hjb import HJB, Isaacs
from .problems.linear import Linear
from .problems.monge_ampere import MongeAmpere
from .problems.places import At, Inside, Where
from .results.failure import ConvergenceError
from .results.loading import load
from .results.solution import Solution
from .support.exceptions import AccuracyWarning, Step
from .transport.problem import OptimalTransport

__all__ = [
    "HJB",
    "AccuracyWarning",
    "At",
    "Box",
    "ConvergenceError",
    "ConvergenceTable",
    "CordesReport",
    "Coupled",
    "Feedback",
    "Finite",
    "FullyNonlinear",
    "Functional",
    "Impulse",
    "Inside",
    "Interval",
    "Isaacs",
    "Jumps",
    "Linear",
    "MongeAmpere",
    "OptimalTransport",
    "Paths",
    "Problem",
    "Push",
    "Regimes",
    "Robin",
    "Solution",
    "Solver",
    "Step",
    "System",
    "Where",
    "ball_mesh",
    "configs",
    "convergence_study",
    "cordes",
    "disk_mesh",
    "eigenvalues",
    "evolve",
    "evolve_density",
    "from_grid",
    "grid_mesh",
    "load",
    "move_mesh",
    "simulate",
    "solve",
    "solve_adaptive",
    "stationary_density",
]

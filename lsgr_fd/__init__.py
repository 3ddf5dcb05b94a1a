"""Least-squares gradient recovery for elliptic equations in nondivergence form.

The names in ``__all__``, and the functions in `configs`, are the public interface.
"""

from .support import compat as _compat

_compat.check_installation()

from . import configs
from .diagnostics.cordes import CordesReport
from .drivers.adapt import solve_adaptive
from .drivers.density import stationary_density
from .drivers.evolve import evolve
from .drivers.move import move_mesh
from .drivers.report import cordes
from .drivers.solve import Solver, solve
from .drivers.study import ConvergenceTable, convergence_study
from .geometry.shapes import ball_mesh, disk_mesh
from .problems.base import Problem
from .problems.conditions import Robin
from .problems.controls import Box, Feedback, Finite, Interval
from .problems.fully_nonlinear import FullyNonlinear
from .problems.functional import Functional
from .problems.grid import from_grid
from .problems.hjb import HJB
from .problems.linear import Linear
from .problems.monge_ampere import MongeAmpere
from .problems.transport import OptimalTransport
from .results.solution import Solution, load
from .support.exceptions import AccuracyWarning, ConvergenceError, Step

__all__ = [
    "HJB",
    "AccuracyWarning",
    "Box",
    "ConvergenceError",
    "ConvergenceTable",
    "CordesReport",
    "Feedback",
    "Finite",
    "FullyNonlinear",
    "Functional",
    "Interval",
    "Linear",
    "MongeAmpere",
    "OptimalTransport",
    "Problem",
    "Robin",
    "Solution",
    "Solver",
    "Step",
    "ball_mesh",
    "configs",
    "convergence_study",
    "cordes",
    "disk_mesh",
    "evolve",
    "from_grid",
    "load",
    "move_mesh",
    "solve",
    "solve_adaptive",
    "stationary_density",
]

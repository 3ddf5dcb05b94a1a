"""Decide whether an answer needs a warning, and word it."""

from collections.abc import Callable, Iterator

import numpy as np

from ..elements.elements import Elements
from ..geometry.cells import Cells
from ..geometry.fields import columns, with_halos
from ..kernels.equation import Kernels
from ..results.solution import Solution
from ..support.parallel import anywhere, largest, place, worst
from .feedback import suboptimal_rule
from .theory import INDEFINITE, Theory, reference_range, worst_regime

# The largest error, as a part of the range of u, that passes without a warning.
ACCEPTABLE = 0.02
# One below this part is not worth a second solve, which costs as much as the first.
SLIGHT = 0.003
# One below this part is round-off.
EXACT = 1e-9
# Beside a warning with these words, advice to refine would mislead.
NO_SOLUTION = "the problem may have no solution"
UNSETTLED = (
    "The policy did not settle: the iterates circle round a kink or a jump of u, so "
    "`max_error` may be too small. Compare with another mesh, or add a little noise."
)
LEFT_THE_GUESS = (
    "The iteration from `initial_guess` failed, and this solution was found without "
    "it. The equation may have several, so this may not be the one that you meant. "
    "Give a closer guess, or leave it out."
)
# A corner is to blame for an error within so many cells of it.
_BESIDE = 3
# From this cell Péclet number a layer is unresolved; the second stands for no noise.
_LAYER, _NO_NOISE = 0.5, 1e9


def warnings_of_the_equation(theory: Theory) -> Iterator[str]:
    """Yield warnings of a suboptimal `Feedback`, or of lost ellipticity; collective."""
    equation, elements = theory.linearised.equation, theory.linearised.elements
    state = theory.linearised.state[:, : -elements.d]
    if message := suboptimal_rule(equation, elements.points, state):
        yield message
    if equation.determinant is not None or equation.operator:
        return
    least, where = theory.least_eigenvalue()
    if least < -INDEFINITE:
        yield (
            f"The equation is not elliptic at the computed solution near "
            f"{place(where)}, so this may be the wrong branch. Give an `initial_guess` "
            "near the right one; for det D²u = f, use MongeAmpere on its defaults."
        )


def negative_right_side(
    kernels: Kernels, elements: Elements, solution: Solution
) -> Iterator[str]:
    """Yield a warning if f + λ is negative at a solution; collective."""
    if not (kernel := kernels.right_side):
        return
    z = np.hstack([columns(solution.u), columns(solution.g)])
    state = elements.state(with_halos(elements.V, z), 1)[:, : -elements.d]
    f, constant = kernel(elements.points, state)[:, 0], solution.ergodic_constant or 0
    deficit, where = worst(elements.comm, -f - constant, elements.points.x)
    # That of a determinant, if u is so flat that f and λ are round-off.
    least = (reference_range(solution.u) / elements.cells.length**2) ** elements.d
    if deficit > ACCEPTABLE * max(largest(elements.comm, abs(f)), least):
        name = "`f` plus the ergodic constant" if constant else "`f`"
        yield (
            f"{name} is {-deficit:.3g} at the computed solution near {place(where)}, "
            f"so that is not convex, and {NO_SOLUTION}. Give data for which it is ≥ 0."
        )


def no_maximum_principle(theory: Theory) -> str:
    """Return the warning for a c, or a Robin k, that is too negative; collective."""
    linearised = theory.linearised
    growth, where = worst(
        linearised.elements.comm,
        -linearised.coefficients[2],
        linearised.elements.points.x,
    )
    if theory.has_growth and not growth > 0:
        cause = "Robin's `k` is negative. In β·∇u + ku = value, check k's sign"
    elif linearised.equation.operator and not linearised.equation.is_recursive:
        cause = (
            f"`c` is negative at {place(where)}. The equation is A:D²u + b·∇u − cu = "
            "f: check c's sign"
        )
    else:
        cause = (
            f"The equation grows with u at {place(where)}. Check that this is the "
            "solution that you meant, from another `initial_guess`"
        )
    return (
        "The linearised equation has no maximum principle, or nearly none, so the "
        f"problem may have many solutions or none. {cause}."
    )


def warnings_of_the_error(
    solution: Solution, size: float, explain: Callable[[np.ndarray], tuple[str, str]]
) -> Iterator[str]:
    """Yield a message if `max_error` is too large against this size; collective.

    `explain` gives the cause and the remedy of an error at a point.
    """
    error = solution.u_error
    assert error is not None and solution.max_error is not None
    if not np.isfinite(solution.max_error):
        yield (
            "The error of u could not be estimated, because the equation has no "
            "solution of a higher degree near this one. Do not trust the answer: try "
            "a finer mesh, and check that the problem has a solution."
        )
        return
    regime, size = worst_regime(solution.u, error, size)
    errors = abs(columns(error))[:, regime]
    if (most := largest(error.comm, errors)) > ACCEPTABLE * size:
        x = Cells(solution.mesh).node_points(error.function_space())
        where = worst(error.comm, errors, x)[1]
        cause, remedy = explain(where)
        name = f"u of the regime {regime}" if error.ufl_shape else "u"
        yield (
            f"The error in {name} is about {most:.2g}, which is "
            f"{100 * most / size:.3g}% of its range. It is largest near "
            f"{place(where)}: {cause}. {remedy}."
        )


def cause(theory: Theory, where: np.ndarray, pollutes: bool) -> str | None:
    """Return a known cause of an error at a point; collective.

    If a corner `pollutes`, its error may show anywhere.
    """
    elements = theory.linearised.elements
    distance = np.linalg.norm(elements.points.x - where, axis=1)
    rows = np.column_stack([theory.peclet(), elements.h])
    peclet, h = worst(elements.comm, -distance, rows)[1]
    corners, mixed = theory.partition.singular_corners
    gaps = np.linalg.norm(corners - where, axis=1)
    if len(corners) and (pollutes or gaps.min() < _BESIDE * h):
        neumann = anywhere(elements.comm, theory.partition.of_kind("neumann"))
        other = "Neumann" if neumann else "other"
        return (
            f"Dirichlet and {other} data meet at more than a right angle"
            if mixed[gaps.argmin()]
            else "the domain has a re-entrant corner"
        ) + ", so the solution is not in H²"
    if peclet > _LAYER:
        return "the mesh does not resolve a layer or a kink there" + (
            f", where the cell Péclet number is {peclet:.3g}"
            if peclet < _NO_NOISE
            else ""
        )
    return None

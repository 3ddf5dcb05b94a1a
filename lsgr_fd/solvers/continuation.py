"""The routes to a solution: from a guess, from coarser meshes, or from nothing."""

from collections.abc import Callable

from firedrake import MeshGeometry

from ..diagnostics.coefficients import check_anchor, require_finite
from ..forms.form import Form
from ..geometry.cells import count_unknowns
from ..geometry.coarsening import coarsened
from ..geometry.hierarchy import coarser_meshes
from . import guesses
from .newton import Newton
from .stopping import Reason

_SMALLEST_STRIDE = 1 / 64
# From this many unknowns, the steps saved outweigh the set-up on a coarser mesh.
_WORTH_A_GUESS = 15_000

Level = Callable[[MeshGeometry, int], Newton]
"""Sets up the iteration on another mesh, or at another degree."""


def find_solution(newton: Newton, warm: bool, level: Level) -> bool:
    """Solve, from the current iterate if `warm`; return whether it converged."""
    if warm or _nested_guess(newton, level):
        if _iterate(newton):
            return True
        # Any other failure may be the guess's fault.
        if was_held_back(newton):
            return False
    return _from_nothing(newton)


def was_held_back(newton: Newton) -> bool:
    """Return whether a solve failed on the user's choice of solver or limit."""
    reason, choices = newton.snes.getConvergedReason(), newton.choices
    if reason == Reason.DIVERGED_LINEAR_SOLVE:
        return not choices.automatic
    if any(key.startswith(("snes_type", "snes_linesearch")) for key in choices.chosen):
        return True
    if choices.chosen.get("ksp_type") == "preonly" and not newton.test.factorised:
        return True
    return reason == Reason.DIVERGED_MAX_IT and "snes_max_it" in choices.chosen


def _iterate(newton: Newton) -> bool:
    """Iterate to the solution, and on while the form can be tightened."""
    form = newton.form
    form.boundary.apply()
    form.linearise()
    check_anchor(form)
    converged = newton.iterate()
    while converged and form.tighten():
        steps, z = len(newton.history), form.z.copy(deepcopy=True)
        reason, unfinished = newton.snes.getConvergedReason(), newton.test.unfinished
        form.linearise()
        converged = newton.iterate()
        if not converged and form.untighten():
            del newton.history[steps:]
            newton.snes.setConvergedReason(reason)
            newton.test.unfinished = unfinished
            form.z.assign(z)
            form.linearise()
            form.reweigh()
            return True
    return converged


def _nested_guess(newton: Newton, level: Level) -> bool:
    """Solve in each coarser space from the one before; return whether the last did."""
    form, last, easy = newton.form, None, False
    if form.equation.affine and newton.test.factorised:
        return False
    given = coarser_meshes(form.mesh)
    spaces = _made_levels(form, [*given, form.mesh][0])
    spaces += [(mesh, form.degree) for mesh in given]
    for left, space in zip(range(len(spaces), 0, -1), spaces, strict=True):
        # While one step is enough for a level, it is enough for two levels at once.
        # In 3D a level is too cheap, beside the next, to risk a harder step there.
        if easy and left % 2 and left <= len(given) and form.cells.d < 3:
            continue
        try:
            coarse = level(*space)
            if last:
                guesses.transfer(last, coarse.form, "mesh")
            solved = (last and _iterate(coarse)) or _from_nothing(coarse)
            last = coarse.form.unknowns.pair() if solved else None
            easy = bool(solved) and len(coarse.history) <= 2
            coarse.release()
        except ValueError:
            # The data passed their checks on the finest mesh; this one may miss them.
            last, easy = None, False
    if spaces:
        form.boundary.refresh()
    if last:
        guesses.transfer(last, form, "mesh")
    return bool(last)


def _made_levels(form: Form, mesh: MeshGeometry) -> list[tuple[MeshGeometry, int]]:
    """Return meshes and degrees below the coarsest, if a guess would repay them."""
    if form.equation.affine or form.boundary.balance or not form.minimises:
        return []
    large = count_unknowns(mesh, form.degree) >= _WORTH_A_GUESS
    if large and (coarse := coarsened(mesh)) is not None:
        return [*_made_levels(form, coarse), (coarse, form.degree)]
    # A matrix of degree 4 costs as much as a whole solve of degree 2.
    return [(mesh, 2)] if form.degree >= 4 else []


def _from_nothing(newton: Newton) -> bool:
    form, equation = newton.form, newton.form.equation
    form.start_afresh()
    if not (form.boundary.guess() or equation.affine_residual):
        form.impose(guesses.first_tangent(form))
        check_anchor(form)
        if not newton.solve_linear():
            return False
        if equation.operator_name:
            form.linearise()
            name = equation.operator_name if equation.control is None else "rule"
            remedy = (
                "Guard it with conditional, or give an `initial_guess` where it is."
            )
            require_finite(name, form.tangent.dat.data_ro, form.points, remedy)
    return _continue(newton) if equation.continuable else _iterate(newton)


def _continue(newton: Newton) -> bool:
    """Solve a sequence of problems that leads from an easy one to the one asked for."""
    form = newton.form
    progress, safe = form.equation.jet.progress, form.z.copy(deepcopy=True)
    # Sharp data take even strides, and shorter ones seldom rescue them.
    sharp = not form.minimises and form.boundary.is_sharp()
    reached, stride = 0.0, 1 / 4 if sharp else 1.0
    try:
        while stride >= (1 / 16 if sharp else _SMALLEST_STRIDE):
            goal = min(reached + stride, 1)
            progress.assign(goal)
            form.refresh()
            if _iterate(newton):
                if goal == 1:
                    return True
                safe.assign(form.z)
                reached, stride = goal, (1 if sharp else 2) * stride
            else:
                form.z.assign(safe)
                stride = (goal - reached) / 2
        return False
    finally:
        progress.assign(1)

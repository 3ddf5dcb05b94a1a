"""The choice of a scheme, as docs/method.md lists it. Every function is collective."""

from dataclasses import replace

import numpy as np
from firedrake import Function

from ..diagnostics import warnings
from ..diagnostics.theory import MARGIN, SAFE_BOUND
from ..elements.elements import Elements
from ..geometry.cells import cell_values
from ..geometry.fields import columns, function_of
from ..results.failure import ConvergenceError, was_held_back
from ..results.solution import has_error, set_error
from ..schemes.galerkin import Answer
from ..schemes.least_squares.scheme import Minimum
from ..schemes.monotone.scheme import Valued
from ..schemes.reference import Reference, highest_part
from ..schemes.scheme import Guess, Result
from ..schemes.weak.scheme import AGREES
from ..support.parallel import largest, worst
from ..transport.densities import ACCEPTABLE
from .schemes import Schemes

# Inside the theory least squares stands unless its error is over this part of the
# range; outside, unless it is over round-off. A second solve costs as much as the
# first.
_NEAR, _EXACT = 0.003, 1e-9
# No form can remove the part of the error that the space does not hold, so one within
# this factor of that part stands too.
_NEARLY_BEST = 2
# An answer this near, as a part of the range, is a better start than none.
_GOOD_START = 0.1
# The weak form answers if it is this many times better, inside the theory and outside,
# in the largest or the mean error; and not that much worse in the largest. Estimates
# are too rough to decide by less.
_BETTER_INSIDE, _BETTER, _WORSE = 3, 2, 2
# Lattices are tried on a sharp target from this part of the acceptable `mass_error`.
# They answer if they misplace this many times less, since their map is the rougher.
_SHARP_SHARE, _LATTICES_BETTER = 1 / 3, 1.5


def answer(schemes: Schemes, guess: Guess | None, draft: bool) -> Result:
    """Return the result that `method` asks for; a `draft` may be left unchecked."""
    first = schemes[first_choice(schemes)]
    if schemes.settings.method != "auto" or first.name == "monotone":
        return first.solve(guess, draft)
    if schemes.model.equation.up_to_a_constant:
        return _best_map(schemes, first.name, guess)
    # 1. Outside the reach of least squares, the other two schemes solve.
    if first.name != "least_squares":
        return _beyond_the_theory(schemes, guess)
    # 2. Otherwise least squares does; the others only if that fails.
    try:
        result = first.solve(guess, draft)
    except ConvergenceError as failure:
        return _instead_of(failure, schemes, guess)
    # 3. Unless the theory rules out an error that matters, it is judged against them.
    return result if draft and result.allows_drafts else checked(schemes, result)


def _beyond_the_theory(schemes: Schemes, guess: Guess | None) -> Result:
    """Return the chain's result, or the weak form's where that agrees and is better."""
    weak, equation = schemes["weak"], schemes.model.equation
    if equation.affine and not weak.theory_at_rest().lacks_noise():
        return weak.solve(guess)
    if not schemes.has_a_chain:
        return weak.solve(guess)
    try:
        chain = schemes["monotone"].solve(guess)
    except (ConvergenceError, ValueError) as failure:
        if was_held_back(failure):
            raise
        return weak.solve(guess)
    return _polished(schemes, chain)


def _polished(schemes: Schemes, chain: Result) -> Result:
    """Return the weak form's result from the chain's, if it is near that and better."""
    elements = schemes.elements
    set_error(chain.solution, error := chain.error_finder()())
    allowed = _sizes(error, elements)
    try:
        weak = schemes["weak"].polish(chain.guess)
    except ValueError:
        return chain
    if weak is None or not _agree(weak, chain, allowed.max()):
        return chain
    set_error(weak.solution, error := weak.error_finder()())
    left = _sizes(error, elements)
    better = (left <= allowed + _EXACT * chain.range()).all()
    if better and _holds_at_nodes(weak, chain) and _agree(weak, chain, allowed + left):
        return replace(weak, start=chain.start)
    return chain


def _holds_at_nodes(weak: Result, chain: Result) -> bool:
    """Return whether the weak form loses little where the chain is at its best.

    The chain's own levels must account for a gap that matters, in its size and its
    sign, since the reference may share the weak form's fault. If the reference sides
    with the chain, the weak form's error must be near the lesser of the chain's two
    estimates.
    """
    assert isinstance(chain, Valued)
    elements, size = weak.scheme.elements, chain.range()
    error = elements.at_nodes([weak.solution.u_error], "u")
    change = columns(weak.solution.u) - columns(chain.solution.u)
    nodal = error + change if chain.nodal is None else chain.nodal
    own, its, by_levels = (
        largest(elements.comm, abs(e)) for e in (error, error + change, nodal)
    )
    signs = (nodal * change).reshape(-1, 1)
    gap, (sign,) = worst(elements.comm, abs(change).ravel(), signs)
    if gap > warnings.ACCEPTABLE * size and (sign < 0 or gap > AGREES * by_levels):
        return False
    return own <= max(its, _WORSE * min(its, by_levels)) + _EXACT * size


def first_choice(schemes: Schemes) -> str:
    """Return the scheme that `method` names, or else the one to try first."""
    equation, method = schemes.model.equation, schemes.settings.method
    if method != "auto":
        if feature := schemes.kinds[method].refuses(equation):
            chain_only = schemes.kinds["weak"].refuses(equation)
            needed = "the monotone scheme" if chain_only else "the weak form"
            asked = "the weak form" if method == "weak" else "least squares"
            raise ValueError(
                f"`{chain_only or feature}` needs {needed}, but `method` or "
                f"`functional` asks for {asked}. Leave them out."
            )
        return method
    if schemes.kinds["weak"].refuses(equation):
        return "monotone"
    if schemes.kinds["least_squares"].refuses(equation):
        return "weak"
    scheme = schemes["least_squares"]
    if equation.up_to_a_constant:
        return "entropic" if scheme.densities.is_dark else scheme.name
    rim = scheme.form.boundary.rim
    if len(rim.singular_corners[0]) or (rim.has_blunt_corners and not equation.steady):
        return "weak"
    # At u = 0 the best control may well be one without noise, so that says nothing.
    noise_varies = bool(scheme.kernels.most_diffusion)
    if equation.self_scaled or (noise_varies and equation.steady):
        return scheme.name
    theory = scheme.theory_at_rest()
    # An error that grows over many steps shows in none of them, so a run in time cannot
    # try both forms.
    if not (equation.steady or theory.amplification < MARGIN):
        return "weak"
    return "weak" if not noise_varies and theory.lacks_noise() else scheme.name


def _instead_of(
    failure: ConvergenceError, schemes: Schemes, guess: Guess | None
) -> Result:
    """Return another scheme's result, where least squares found none."""
    if was_held_back(failure):
        if not schemes["least_squares"].theory_at_rest().amplification < MARGIN:
            failure.args = (
                f"{failure} These options belong to least squares, whose theory does "
                'not cover this problem: "auto" tries it first, and would have dropped '
                'it if the weak form did better. Give them with method="weak", or '
                "with the prefix `weak_`.",
            )
        raise failure
    try:
        return _beyond_the_theory(schemes, guess)
    except (ConvergenceError, ValueError):
        raise failure from None


def checked(schemes: Schemes, result: Result) -> Result:
    """Return a result, or the weak form's if least squares' is clearly worse."""
    open_choice = schemes.settings.method == "auto" and isinstance(result, Minimum)
    if (
        not open_choice
        or has_error(result.solution)
        or result.error_bound() < SAFE_BOUND
    ):
        return result
    assert isinstance(result, Minimum)
    reference = Reference(result.scheme.judge, (result.solution.u, result.solution.g))
    try:
        return _better_of(schemes, result, reference)
    finally:
        reference.release()


def _better_of(schemes: Schemes, first: Minimum, reference: Reference) -> Result:
    """Find least squares' error, and try the weak form if it may win."""
    elements, inside = schemes.elements, first.theory.amplification < MARGIN
    error = _judged(first, reference)
    found = _sizes(error, elements)
    share, equation = found[0] / first.range(), schemes.model.equation
    switched = schemes.model.kernels.may_switch_noise
    # Without noise, a kink in the wrong place has no error that the reference can see.
    doubtful = not (inside or equation.affine) and schemes.has_a_chain
    doubtful = doubtful and (switched or first.theory.lacks_noise())
    best = (found < _NEARLY_BEST * _sizes(highest_part(error), elements)).all()
    if not doubtful and (best or share < (_NEAR if inside else _EXACT)):
        return first
    # A wrong policy may keep the noise on, and so seem to be inside the theory.
    misleads = doubtful or (switched and schemes.has_a_chain)
    try:
        if misleads or not share < _GOOD_START:
            second = _beyond_the_theory(schemes, first.start)
        else:
            near = Guess(elements.at_nodes(reference.pair, "u"))
            second = schemes["weak"].solve(near)
    except (ConvergenceError, ValueError) as failure:
        if was_held_back(failure):
            raise
        return first
    if has_error(second.solution):
        error = second.solution.u_error
    elif (
        isinstance(second, Answer) and reference.judge.kernels is second.scheme.kernels
    ):
        error = _judged(second, reference)
    else:
        reference.release()
        set_error(second.solution, error := second.error_finder()())
    left = _sizes(error, elements)
    if doubtful and not _agree(first, second, found + left):
        return second
    better = ((_BETTER_INSIDE if inside else _BETTER) * left < found).any()
    if not better or left[0] > _WORSE * found[0]:
        return first
    return second.descended_from(first.start)


def _agree(first: Result, second: Result, errors: np.ndarray) -> bool:
    """Return whether two answers are as near as these estimates of an error allow."""
    elements = first.scheme.elements
    gap = first.solution.u.dat.data_ro - second.solution.u.dat.data_ro
    gaps = _sizes(function_of(first.solution.u.function_space(), gap), elements)
    return bool((gaps <= AGREES * errors + _EXACT * second.range()).all())


def _judged(result: Answer, reference: Reference) -> Function:
    solution = result.solution
    set_error(solution, error := reference.error_of((solution.u, solution.g)))
    return error


def _sizes(errors: Function | np.ndarray, elements: Elements) -> np.ndarray:
    """Return the largest and the mean of errors by cell; the mean sees past a jump."""
    if isinstance(errors, Function):
        errors = abs(cell_values(errors)).max(axis=(1, 2))
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    return np.array(
        [largest(elements.comm, errors), elements.mean(errors[elements.cell_of])]
    )


def next_step(schemes: Schemes, name: str, guess: Guess | None) -> Result:
    """Return a step in time by the scheme of the last, or from now on by the chain.

    While u is smooth, it is the viscosity solution in any scheme.
    """
    equation = schemes.model.equation
    open_choice = schemes.settings.method == "auto" and name != "monotone"
    if not open_choice or equation.affine_residual:
        return schemes[name].solve(guess)
    if name == "weak" and guess and schemes.has_a_chain:
        if (chain := schemes["monotone"]).finds_a_kink(guess.z):
            return chain.solve(guess)
    try:
        return schemes[name].solve(guess)
    except ConvergenceError as failure:
        if was_held_back(failure) or not schemes.has_a_chain:
            raise
        return schemes["monotone"].solve(guess)


def _best_map(schemes: Schemes, name: str, guess: Guess | None) -> Result:
    """Return least squares' transport map, unless the lattices' misplaces far less."""
    if name == "entropic":
        return schemes[name].solve(guess)
    try:
        first = schemes[name].solve(guess)
    except ConvergenceError as failure:
        if was_held_back(failure):
            raise
        return schemes["entropic"].solve(guess)
    misplaced = first.solution.mass_error
    if misplaced <= ACCEPTABLE * (
        _SHARP_SHARE if first.scheme.densities.is_sharp else 1
    ):
        return first
    second = schemes["entropic"].solve(guess)
    return (
        first if _LATTICES_BETTER * second.solution.mass_error > misplaced else second
    )

"""The choice of a scheme: an ordered list, and one comparison. All is collective.

Least squares, the chain and the weak form solve in turn, each only if it may be needed,
until one answer is final. `_better` then picks among the answers.
"""

from functools import reduce

import numpy as np

from ..diagnostics.theory import MARGIN
from ..diagnostics.warnings import ACCEPTABLE, EXACT, SLIGHT
from ..geometry.fields import columns, function_of
from ..results.failure import ConvergenceError, failed_on_options
from ..results.solution import has_error
from ..schemes.galerkin.weak.scheme import AGREES
from ..schemes.scheme import Guess, Result
from ..support.exceptions import Unsupported
from ..support.parallel import worst
from .schemes import Schemes

# At the nodes the chain is at its best, so no answer is taken that is this many times
# worse there, unless its error is slight.
_WORSE_AT_NODES = 2
# An answer whose error is this part of its range says nothing of u.
_NO_DIGIT = 0.25
# From the least to the most sure to find the viscosity solution.
_BY_ROBUSTNESS = "least_squares", "weak", "monotone", "entropic"


def candidates(schemes: Schemes) -> list[str]:
    """Return the schemes that may answer, in the order in which they solve."""
    if schemes.settings.method != "auto":
        return [schemes.settings.method]
    equation, kinds = schemes.model.equation, schemes.kinds
    names = [name for name in schemes.order if not kinds[name].refuses(equation)]
    if "least_squares" in names and not (
        _is_wanted(schemes) and schemes["least_squares"].hypotheses_hold()
    ):
        names.remove("least_squares")
    if "weak" in names and kinds["monotone"].beats_the_weak_form(
        schemes.model, schemes.elements
    ):
        names.remove("weak")
    return names


def _is_wanted(schemes: Schemes) -> bool:
    """Return whether least squares is tried, where its hypotheses hold.

    Each of its steps in time also smooths u, however short the step. So they serve only
    Monge–Ampère, whose convexity needs them, and a user who has given them options.
    """
    equation, choices = schemes.model.equation, schemes.settings.choices
    return (
        equation.steady or equation.self_scaled or bool(choices["least_squares"].tuning)
    )


def first_choice(schemes: Schemes) -> str:
    """Return the scheme to set up first, with which a run in time starts."""
    names = candidates(schemes)
    return next((name for name in names if name != "monotone"), "monotone")


def answer(schemes: Schemes, guess: Guess | None, draft: bool) -> Result:
    """Return the result that `method` asks for; a `draft` may go uncompared."""
    return _best(schemes, candidates(schemes), [], guess, draft)


def compared(schemes: Schemes, result: Result) -> Result:
    """Return a result that went uncompared, or a later scheme's that is better."""
    names = candidates(schemes)
    if has_error(result.solution) or result.scheme.name != "least_squares":
        return result
    return _best(schemes, names[1:], [result], result.start, draft=False)


def _best(
    schemes: Schemes,
    names: list[str],
    results: list[Result],
    guess: Guess | None,
    draft: bool,
) -> Result:
    """Go on down the list from these results, and return the best of all."""
    failures: dict[str, Exception] = {}
    for name in names:
        if results and _is_final(results[-1], draft):
            break
        if name == "monotone" != names[-1] and not _needs_the_chain(schemes, results):
            continue
        try:
            result = _solved(schemes, name, results, guess, draft)
        except (ConvergenceError, Unsupported) as failure:
            if failed_on_options(failure):
                raise _with_advice(failure, schemes, name) from None
            failures[name] = last = failure
            continue
        results = [*results, *filter(None, [result])]
    if not results:
        raise failures.get("least_squares", last)
    best = reduce(lambda later, earlier: _better(earlier, later), reversed(results))
    if schemes.model.equation.determinant is not None and isinstance(
        failures.get("monotone"), ConvergenceError
    ):
        _check_that_there_is_a_solution(best)
    return best if best is results[0] else best.descended_from(results[0].start)


def _check_that_there_is_a_solution(best: Result) -> None:
    """Raise `ConvergenceError` unless an answer without the chain's says anything.

    For Monge–Ampère the chain is policy iteration, which diverges if there is no root.
    """
    if not best.error_norms()[0] < _NO_DIGIT * best.range():
        raise ConvergenceError(
            "The problem seems to have no solution: the monotone scheme diverges, and "
            "the others leave an error of the size of u. An `f` that grows with −u or "
            "with p can be too large for any. Give a smaller f, or an `initial_guess` "
            "near a solution. See this error's `solution` and `history`.",
            best.solution,
            best.solution.history,
        )


def _is_final(result: Result, draft: bool) -> bool:
    return (draft and result.allows_drafts) or result.is_final()


def _needs_the_chain(schemes: Schemes, results: list[Result]) -> bool:
    """Return whether noise may be lacking, or the weak form needs a start."""
    if not schemes.has_a_chain:
        return False
    if schemes.model.equation.affine:
        return schemes["weak"].theory_at_zero().lacks_noise()
    return not results or results[0].may_be_spurious() or not results[0].best_guess()


def _solved(
    schemes: Schemes, name: str, results: list[Result], guess: Guess | None, draft: bool
) -> Result | None:
    """Return a scheme's result. The weak form takes only a few steps from an answer."""
    if name == "weak" and results and (near := results[-1].best_guess()):
        return schemes[name].warm_start(near)
    return schemes[name].solve(
        results[0].start if results else guess, draft and not results
    )


def _better(first: Result, second: Result) -> Result:
    """Return the better of an earlier scheme's result and a later one's.

    If one may be spurious and they disagree, the more robust scheme is believed.
    Otherwise the second must have the smaller error, by the first's margin, at its
    largest or in the mean, and lose little in the other norms.
    """
    other, robust = sorted(
        (first, second), key=lambda r: _BY_ROBUSTNESS.index(r.scheme.name)
    )
    if other.may_be_spurious() and _disagree(robust, other):
        return robust
    before, after, size = first.error_norms(), second.error_norms(), first.range()
    gains = (first.margin * after <= before + EXACT * size)[:2].any()
    most = np.array([first.margin, first.margin, _WORSE_AT_NODES]) * before
    loses = (after > np.maximum(most, size * np.array([EXACT, EXACT, SLIGHT]))).any()
    return second if gains and not loses and after[0] < np.inf else first


def _disagree(robust: Result, other: Result) -> bool:
    """Return whether two answers are further apart than their estimates allow.

    The other's companion may share its fault. So a gap large enough to be warned
    of must be the robust scheme's own error, in its size and in its sign.
    """
    elements, size, u = robust.scheme.elements, robust.range(), robust.solution.u
    gaps, own = columns(other.solution.u) - columns(u), robust.error_norms()
    signs = gaps * robust.nodal_error()
    gap, (sign,) = worst(elements.comm, abs(gaps).ravel(), signs.reshape(-1, 1))
    if gap > ACCEPTABLE * size and (sign < 0 or gap > AGREES * own[2]):
        return True
    norms = robust.norms(function_of(u.function_space(), gaps))
    return (norms > AGREES * (own + other.error_norms())[:2] + EXACT * size).any()


def _with_advice(failure: Exception, schemes: Schemes, name: str) -> Exception:
    """Add to a failure on the user's options, if another scheme should have them."""
    if name == "least_squares" and schemes.settings.method == "auto":
        transport = schemes.model.equation.up_to_a_constant
        if not (transport or schemes[name].theory_at_zero().amplification < MARGIN):
            failure.args = (
                f"{failure} These options belong to least squares, whose theory does "
                'not cover this problem: "auto" tries it first, and would have dropped '
                'it if the weak form did better. Give them with method="weak", or '
                "with the prefix `weak_`.",
            )
    return failure


def may_turn_to_the_chain(schemes: Schemes) -> bool:
    """Return whether a run in time is free to, and may form a kink that needs it."""
    free = schemes.settings.method == "auto"
    return free and not schemes.model.equation.affine_residual and schemes.has_a_chain


def next_step(schemes: Schemes, name: str, guess: Guess) -> Result:
    """Return a step in time by the scheme of the last, or from now on by the chain.

    While u is smooth, it is the viscosity solution in any scheme.
    """
    if name == "monotone" or not may_turn_to_the_chain(schemes):
        return schemes[name].solve(guess)
    try:
        result = schemes[name].smooth_step(
            guess, lambda: schemes["monotone"].finds_a_kink(guess.z)
        )
    except ConvergenceError as failure:
        if failed_on_options(failure):
            raise
        result = None
    return result or schemes["monotone"].solve(guess)

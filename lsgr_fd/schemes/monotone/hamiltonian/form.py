"""How a general F reads the Hessian, which decides whether it has a monotone scheme."""

from typing import Literal, NamedTuple

import numpy as np
import ufl
import ufl.classes as cls
from ufl.core.expr import Expr

from ....kernels.outline import Outline
from ....kernels.pointwise import deep_recursion
from ....problems.eigenvalues import eigenvalues
from ....problems.equation import Equation
from ....problems.implicit import ImplicitStep
from ....problems.jet import Jet, slices, symbol

# Through these, what does not read H can only shift, scale or switch off what does.
_SWITCHES = cls.Sum, cls.Product, cls.MaxValue, cls.MinValue


class Form(NamedTuple):
    """An equation without A, b, c and f, as a numerical Hamiltonian takes it.

    Attributes
    ----------
    reads
        What stands for H: Selling's differences, the least and the largest second
        difference, or the subgradient's volume.
    F
        What the Hamiltonian evaluates: the residual without ∂u/∂t; that
        `in_extreme_eigenvalues`; or −f, for det D²u = f.
    is_convex
        Whether every solution is.
    """

    reads: Literal["entries", "eigenvalues", "determinant"]
    F: Expr
    is_convex: bool = False


def form_of(equation: Equation) -> Form | None:
    """Return an equation's form, if it has a monotone scheme."""
    jet, F = equation.jet, equation.residual
    if isinstance(equation, ImplicitStep):
        F = equation.spatial_residual
    # A subgradient is made of whole nodes, so it cannot end at the edge of a target.
    has_subgradients = not (equation.up_to_a_constant or equation.targets)
    if equation.determinant is not None:
        form = Form("determinant", -equation.determinant, is_convex=True)
        return form if has_subgradients else None
    if is_affine_or_diagonal(F, jet):
        return Form("entries", F)
    is_plain = equation.steady and not (equation.ergodic or equation.coupled_by)
    least = eigenvalues(jet.H)[0]
    if has_subgradients and is_plain and F == least:
        # The convex envelope, which is also the convex solution of det D²u = 0.
        return Form("determinant", ufl.zero(), is_convex=True)
    rewritten = in_extreme_eigenvalues(F, jet)
    if rewritten is None:
        return None
    return Form("eigenvalues", rewritten, is_plain and _is_below(F, least))


def _is_below(F: Expr, value: Expr, factor: float = 1) -> bool:
    """Return whether, by its form, factor × F is at most a positive multiple of it."""
    if F == value:
        return factor > 0
    if isinstance(F, cls.Product) and isinstance(F.ufl_operands[0], cls.ScalarValue):
        return _is_below(F.ufl_operands[1], value, factor * float(F.ufl_operands[0]))
    return isinstance(F, cls.MinValue if factor > 0 else cls.MaxValue) and any(
        _is_below(part, value, factor) for part in F.ufl_operands
    )


def entries_read(expression: Expr, jet: Jet) -> np.ndarray:
    """Return whether an expression reads each entry of H, but for factors of 0."""
    with deep_recursion():
        program, bare = Outline([expression], {jet.state: "a"}).program()
        code = program.block(bare, "out")
    read = [f"a[{i}]" in code for i in range(len(jet.state))]
    return np.reshape(read[slices(jet.d)[1]], (jet.d, jet.d))


def is_affine_or_diagonal(F: Expr, jet: Jet) -> bool:
    """Return whether F reads only H's diagonal, or only one affine function of H."""
    if not (entries_read(F, jet) & ~np.eye(jet.d, dtype=bool)).any():
        return True
    while isinstance(F, _SWITCHES):
        reading = [part for part in F.ufl_operands if entries_read(part, jet).any()]
        if len(reading) > 1:
            break
        (F,) = reading
    derivatives = ufl.diff(F, jet.variable)
    A = [derivatives[i] for i in range(len(jet.state))[slices(jet.d)[1]]]
    return not entries_read(ufl.as_vector(A), jet).any()


def in_extreme_eigenvalues(F: Expr, jet: Jet) -> Expr | None:
    """Return F in terms of λ_min, tr H and λ_max, if it reads H in no other way.

    They stand in that order on H's diagonal. In 2D the trace is the sum of the others.
    """
    values, slots, d = eigenvalues(jet.H), symbol(jet.d), jet.d
    trace = slots[1] if d == 3 else slots[0] + slots[1]
    mapping = {values[0]: slots[0], values[d - 1]: slots[d - 1], ufl.tr(jet.H): trace}
    F = ufl.replace(F, mapping | {sum(jet.H[i, i] for i in range(d)): trace})
    if entries_read(F, jet).any():
        return None
    return ufl.replace(F, {slots: ufl.as_vector([jet.Dg[i, i] for i in range(d)])})

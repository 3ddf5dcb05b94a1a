"""The factors μ and γ of the least-squares functional, at the quadrature points."""

import numpy as np

from ..problems.jet import LARGEST_PECLET
from .form import Form


def gradient_weight(form: Form, γ: np.ndarray | float) -> np.ndarray | float:
    """Return μ, the factor of ∇u − g; collective."""
    L, (A, b, c) = form.cells.length, form.coefficients()
    if not (b.any() or c.any()):
        return 1 / L
    # If ∇u − g weighs less than b·∇u and cu, then u wiggles to absorb the residual.
    # Under a strong drift, more than a multiple of γ|b|/L would smear layers.
    drift = γ * np.sqrt(np.einsum("pi,pi->p", b, b))
    lower = np.fmax(γ**2 * _diffusion(A) * c, drift * np.minimum(drift, 4 / L))
    return np.sqrt(np.fmax(L**-2, lower))


def normalising_factor(form: Form) -> np.ndarray:
    """Return the γ that gives the tangent the units of H; collective."""
    h, (A, b, c) = form.h, form.coefficients()
    rest = np.linalg.norm(b, axis=1) * h + abs(c) * h**2
    scale = np.nan_to_num(np.maximum(_diffusion(A), rest / LARGEST_PECLET), posinf=0)
    # An iterate can make a nonlinear operator degenerate where it is not.
    return 1 / np.maximum(scale, 1e-3 * typical(form, scale))


def typical(form: Form, values: np.ndarray) -> float:
    """Return the geometric mean of the positive values, or 1; collective."""
    logs = np.log(values, out=np.zeros_like(values), where=values > 0)
    share = form.mean(values > 0)
    return float(np.exp(form.mean(logs) / share)) if share else 1.0


def _diffusion(A: np.ndarray) -> np.ndarray:
    """Return |A|² / tr A, or |A| where A is not semidefinite."""
    trace, square = np.einsum("pii->p", A), np.einsum("pij,pij->p", A, A)
    return np.divide(square, trace, out=np.sqrt(square), where=trace**2 > square)

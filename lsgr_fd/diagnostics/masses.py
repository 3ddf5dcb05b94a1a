"""The mass that a transport map delivers, against the mass that is wanted."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..forms.form import Form
from ..support.lattice import Cloud, deposit
from ..support.parallel import largest, place

# The parts into which each axis is cut, by dimension.
_PARTS = {1: 32, 2: 8, 3: 4}
# The largest `mass_error` that passes without a warning.
_ACCEPTABLE = 0.05


def mass_error(form: Form) -> float | None:
    """Return the share of the mass that a transport map misplaces; collective."""
    image = form.boundary.image
    return misplaced(form.comm, *image.masses())[0] if image else None


def is_worth_a_second_try(form: Form, error: float | None) -> bool:
    """Return whether the weak form may well beat least squares' map; collective."""
    if error is None or not (image := form.boundary.image):
        return False
    return error > _ACCEPTABLE / (3 if image.is_sharp() else 1)


def doubts_of_the_mass(form: Form, error: float | None) -> Iterator[str]:
    """Yield a message if the iterate's `mass_error` is too large; collective."""
    if error is None or error <= _ACCEPTABLE:
        return
    assert form.boundary.image
    where = misplaced(form.comm, *form.boundary.image.masses())[1]
    yield (
        f"{error:.0%} of the mass lands in the wrong place, most of all near "
        f"{place(where)}: the mesh does not resolve the map. Use a finer mesh, or a "
        "brighter ground in `target`"
        + ('; and try method="weak".' if form.minimises else ".")
    )


def misplaced(
    comm: MPI.Comm, arrived: Cloud, wanted: Cloud
) -> tuple[float, np.ndarray]:
    """Return the share of the mass that is misplaced, and where most is; collective.

    It is ½ Σ |arrived − wanted| over the hat functions of a grid whose lines cut the
    wanted mass into equal parts. Hats, unlike boxes, can be integrated accurately.
    """
    y, mass = wanted
    axes = [_quantiles(comm, line, mass, _PARTS[y.shape[1]]) for line in y.T]
    got, due = (deposit(comm, axes, *cloud) for cloud in (arrived, wanted))
    gap = abs(got / got.sum() - due / due.sum())
    at = np.unravel_index(gap.argmax(), gap.shape)
    return float(gap.sum() / 2), np.array([a[i] for a, i in zip(axes, at, strict=True)])


def _quantiles(comm: MPI.Comm, y: np.ndarray, mass: np.ndarray, n: int) -> np.ndarray:
    fine = np.linspace(-largest(comm, -y), largest(comm, y), 1025)
    sums = np.cumsum(deposit(comm, [fine], y[:, None], mass))
    inner = np.interp(np.arange(1, n) / n * sums[-1], sums, fine)
    return np.unique([fine[0], *inner, fine[-1]])

"""The arguments that the drivers share, checked once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from ..problems.functional import Functional
from ..solvers.options import read_choices
from ..support.numbers import check_count

Method = Literal["auto", "least_squares", "weak"]

DEFAULT_FUNCTIONAL = Functional()
"""Stands for an omitted `functional`, which leaves the choice of the form open."""


class Settings:
    """How to solve; the parameters are those of `solve`, and that of `Choices`.

    Attributes
    ----------
    choices
        Maps the name of each form to the user's PETSc options for it.
    """

    def __init__(
        self,
        degree: int = 2,
        method: Method = "auto",
        functional: Functional = DEFAULT_FUNCTIONAL,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "lsgr_",
        shown: bool = False,
    ) -> None:
        self.degree = check_count("degree", degree)
        if method not in ("auto", "least_squares", "weak"):
            raise ValueError(
                f'`method` must be "auto", "least_squares" or "weak", not {method!r}.'
            )
        if not isinstance(functional, Functional):
            raise TypeError(
                "`functional` must be Functional(...) or Functional.paper(), not "
                f"{functional!r}."
            )
        if functional is not DEFAULT_FUNCTIONAL:
            if method == "weak":
                raise ValueError(
                    '`functional` belongs to least squares, but `method` is "weak". '
                    "Leave one of them out."
                )
            method = "least_squares"
        self.method, self.functional = method, functional
        found = read_choices(solver_parameters, options_prefix, method == "weak")
        both = (replace(choices, shown=shown) for choices in found)
        self.choices = dict(zip(("least_squares", "weak"), both, strict=True))

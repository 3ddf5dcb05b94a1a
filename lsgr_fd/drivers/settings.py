"""The arguments that the drivers share, checked once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

from ..problems.functional import Functional
from ..solvers.choices import read_choices
from ..support.numbers import check_count
from .arguments import check_warn

Method = Literal["auto", "least_squares", "weak", "monotone"]

# A companion is far better than its result, so its steps may stop sooner.
_ROUGH = {"snes_decrease_tol": 0.1, "ksp_rtol": 1e-3}


class Settings:
    """How to solve; the parameters are those of `solve`, and those of `Choices`.

    Attributes
    ----------
    choices
        Maps the name of each scheme to the user's PETSc options for it.
    """

    def __init__(
        self,
        degree: int = 2,
        method: Method = "auto",
        functional: Functional | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "lsgr_",
        *,
        warn: bool = True,
        appctx: Mapping[str, Any] | None = None,
        exposes_snes: bool = False,
        few_solves: bool = False,
    ) -> None:
        self.degree = check_count("degree", degree)
        if method not in get_args(Method):
            raise ValueError(
                '`method` must be "auto", "least_squares", "weak" or "monotone", not '
                f"{method!r}."
            )
        if not isinstance(functional, Functional | None):
            raise TypeError(
                "`functional` must be Functional(...) or Functional.paper(), not "
                f"{functional!r}."
            )
        if functional is not None:
            if method in ("weak", "monotone"):
                raise ValueError(
                    f"`functional` belongs to least squares, but `method` is "
                    f'"{method}". '
                    "Leave one of them out."
                )
            method = "least_squares"
        check_warn(warn)
        if not isinstance(appctx, Mapping | None):
            raise TypeError(f"`appctx` must be a dictionary, not {appctx!r}.")
        self.method, self.warn, self.few_solves = method, warn, few_solves
        self.functional = functional or Functional()
        self.choices = {
            name: replace(
                choices,
                exposes_snes=exposes_snes,
                few_solves=few_solves,
                appctx=appctx or {},
            )
            for name, choices in read_choices(
                solver_parameters, options_prefix, method
            ).items()
        }

    def for_companion(self, degree: int, method: Method) -> "Settings":
        """Return those of a companion run, which no option of a solver reaches."""
        order = {"monotone_order": self.choices["monotone"].chosen.get("order", 2)}
        return Settings(
            degree,
            method,
            solver_parameters=order if method == "monotone" else _ROUGH,
            options_prefix=None,
            few_solves=True,
        )

    @property
    def advice(self) -> str:
        """What to add to the remedy of a large error."""
        forced = '. Outside the theory of least squares, leave `method` at "auto"'
        return forced if self.method == "least_squares" else ""

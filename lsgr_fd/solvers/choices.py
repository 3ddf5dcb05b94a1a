"""The user's PETSc options for each scheme, from a dictionary and the command line."""

import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import petsctools
from firedrake.petsc import PETSc

PREFIXES = {"least_squares": "", "weak": "weak_", "monotone": "monotone_"}
"""What the keys of each scheme start with."""

# Options that the library reads, so that PETSc need not.
_OWN = ("snes_decrease_tol", "snes_increment_tol", "mat_type", "order")
# The prefix of solvers that the command line is not to reach.
_PRIVATE = "private_lsgr_"
_LINEAR_SOLVER = ("pc_type", "ksp_type", "mat_type", "pc_factor_mat_solver_type")
_REPORTS = ("monitor", "view", "converged_reason")
# What stands in for a method that needs a symmetric matrix.
_UNSYMMETRIC = {
    **dict.fromkeys(
        ("cg", "pipecg", "fcg", "groppcg", "cr", "minres", "symmlq"), "fgmres"
    ),
    **{"cholesky": "lu", "icc": "ilu", "sbaij": "aij", "cholmod": "mumps"},
    "chebyshev": "richardson",
}


class _Refused(ValueError, PETSc.Error):
    """PETSc's error, with the user's options that may have caused it."""

    def __init__(self, error: PETSc.Error, message: str) -> None:
        super().__init__(f"{message} Correct it, or leave it out. It said: {error}")
        self.ierr = error.ierr

    def __str__(self) -> str:
        return self.args[0]


class _Unread:
    """The full names of the dictionary's options that no solver has read so far."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        if PETSc.Options().getBool("options_left", False):
            weakref.finalize(self, _report, self.names)


def _report(names: set[str]) -> None:
    # This is how Firedrake's solvers report theirs.
    for name in sorted(names):
        message = f"Unused PETSc option: {name}"
        warnings.warn(message, petsctools.exceptions.PetscToolsWarning, stacklevel=1)


@dataclass(frozen=True)
class Choices:
    """What the user set for one scheme.

    Attributes
    ----------
    chosen, origins
        The options without their prefix, and the full name under which each was given.
    own
        What the scheme's keys start with, in `PREFIXES`.
    few_solves
        Whether even a linear equation's matrix is used for too few solves, of too few
        digits, to repay a factorisation.
    exposes_snes
        Whether the user can reach the SNES. A matrix to be factorised is then of the
        type aij, which all of PETSc can read.
    appctx
        What Firedrake hands to Python preconditioners.
    """

    chosen: Mapping[str, Any]
    prefix: str = _PRIVATE
    own: str = ""
    few_solves: bool = False
    exposes_snes: bool = False
    appctx: Mapping[str, Any] = field(default_factory=dict)
    origins: Mapping[str, str] = field(default_factory=dict)
    unread: _Unread | None = None

    @property
    def automatic(self) -> bool:
        """Whether the preconditioner is the library's to choose and to change."""
        return not any(key in self.chosen for key in _LINEAR_SOLVER)

    @property
    def tuning(self) -> list[str]:
        """The keys that change the solve, and do not only report on it."""
        return [key for key in self.chosen if not _only_reports(key)]

    @property
    def monitors(self) -> bool:
        """Whether PETSc prints each run's progress to the standard output."""
        return any(
            _only_reports(key) and value in (None, "")
            for key, value in self.chosen.items()
        )

    def limited_by(self, other: "Choices") -> "Choices":
        """Return these choices with the other's limit on steps, if they have none."""
        if (key := "snes_max_it") in self.chosen or key not in other.chosen:
            return self
        return replace(
            self,
            chosen={**self.chosen, key: other.chosen[key]},
            origins={**self.origins, key: other.origins[key]},
        )

    @contextmanager
    def inserted(self, options: Mapping[str, Any]) -> Iterator[None]:
        """Make these the only options under the prefix in PETSc's database, meanwhile.

        Those of the command line are set aside, since `options` already holds them.
        """
        plain, prefix = PETSc.Options(), self.prefix
        aside = {k: v for k, v in plain.getAll().items() if k.startswith(prefix)}
        read = {name for name in aside if plain.used(name)}
        database = petsctools.Options()
        try:
            for name in aside:
                del plain[name]
            for key, value in options.items():
                database[prefix + key] = value
            yield
        except PETSc.Error as error:
            if not self.tuning:
                raise
            named = ", ".join(
                f"`{self.own}{key}` {self.chosen[key]}" for key in self.tuning
            )
            raise _Refused(
                error, f"PETSc refused one of the options {named}."
            ) from error
        finally:
            used = {key for key in options if plain.used(prefix + key)}
            # Some of Firedrake's preconditioners add options of their own.
            for name in [k for k in plain.getAll() if k.startswith(prefix)]:
                del (database if name.removeprefix(prefix) in options else plain)[name]
            for name, value in aside.items():
                plain[name] = value or None
            for key, name in self.origins.items():
                # A preconditioner may have been moved to u's block.
                if key in _OWN or used & {key, f"fieldsplit_0_{key}"}:
                    read.add(name)
            for name in read:
                # Reading an option keeps PETSc from reporting it as unused.
                plain.getString(name, "")
            if self.unread:
                self.unread.names -= read


def _only_reports(key: str) -> bool:
    return any(word in key for word in _REPORTS)


def read_choices(
    solver_parameters: Mapping[str, Any] | None, prefix: str | None, method: str
) -> dict[str, Choices]:
    """Return the options of each scheme.

    Keys without one of `PREFIXES` belong to least squares, and to the scheme that
    `method` names. Those that only report belong to all. The command line overrides the
    dictionary, and within each a key with the scheme's prefix overrides one without.
    """
    if not isinstance(solver_parameters, Mapping | None):
        raise TypeError(
            f"`solver_parameters` must be a dictionary, not {solver_parameters!r}. "
            "Call a config to get one: configs.direct()."
        )
    if not isinstance(prefix, str | None):
        raise TypeError(f"`options_prefix` must be a string, not {prefix!r}.")
    prefix = _PRIVATE if prefix is None else prefix and prefix.removesuffix("_") + "_"
    dictionary = petsctools.flatten_parameters(dict(solver_parameters or {}))
    line = {
        name.removeprefix(prefix): value or None
        for name, value in PETSc.Options().getAll().items()
        if name.startswith(prefix)
    }
    others = tuple(filter(None, PREFIXES.values()))
    unread, found = _Unread(), {}
    unread.names |= {prefix + key for key in dictionary.keys() - line.keys()}
    for scheme, own in PREFIXES.items():
        chosen, origins = {}, {}
        for given in (dictionary, line):
            keys = [key for key in given if not key.startswith(others)]
            if own:
                keys = [key for key in keys if scheme == method or _only_reports(key)]
                keys += [key for key in given if key.startswith(own)]
            for key in keys:
                short = key.removeprefix(own)
                chosen[short] = _value(key, given[key], unsymmetric=bool(own))
                origins[short] = prefix + key
        if own and chosen.get("ksp_norm_type") == "natural":
            del chosen["ksp_norm_type"]
        found[scheme] = Choices(
            chosen, prefix + own, own, origins=origins, unread=unread
        )
    return found


def _value(key: str, value: Any, unsymmetric: bool) -> Any:
    if key.endswith("python_type") and isinstance(value, type):
        return f"{value.__module__}.{value.__name__}"
    if unsymmetric and key.endswith("type") and isinstance(value, str):
        return _UNSYMMETRIC.get(value, value)
    return value


def prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with a prefix before each key."""
    return {prefix + key: value for key, value in options.items()}


def prefixes(options: Mapping[str, Any], pc_type: str) -> list[str]:
    """Return the prefixes of the preconditioners of this type."""
    return [
        key.removesuffix("pc_type")
        for key, value in options.items()
        if key.endswith("pc_type") and value == pc_type
    ]

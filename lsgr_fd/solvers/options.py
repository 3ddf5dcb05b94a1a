"""The default PETSc options of each kind of matrix, merged with a user's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import petsctools
from firedrake.petsc import PETSc

from .. import configs
from ..forms.form import Form
from .multigrid import level_spaces
from .nodal import serves

# By dimension: the unknowns up to which factorising is faster than multigrid, and up
# to which it is affordable when multigrid stalls.
DIRECT_IS_FASTER = {1: float("inf"), 2: 30_000, 3: 10_000}
DIRECT_FITS = {1: float("inf"), 2: 4_000_000, 3: 300_000}

# Options that the stopping test reads, and PETSc does not know.
OWN = ("snes_decrease_tol", "snes_increment_tol")

_has_package = PETSc.Sys.hasExternalPackage

_BASE = {
    "mat_type": "aij",
    "snes_type": "newtonls",
    "snes_max_it": 100,
    "snes_stol": 0,
    "snes_decrease_tol": 1e-3,
    "ksp_rtol": 1e-4,
    "ksp_atol": 0,
}
# A Krylov method even with a factorisation, so that setting `pc_type` alone is right.
_DEFINITE = _BASE | {
    "snes_linesearch_type": "bt",
    # Halve the step. PETSc's polynomial fits misjudge the slope of an objective.
    "snes_linesearch_order": 1,
    "snes_linesearch_minlambda": 1e-4,
    "ksp_type": "cg",
}
_GENERAL = _BASE | {
    "snes_linesearch_type": "none",
    "snes_divergence_tolerance": -1,
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 60,
}
# A definite matrix needs no scaling, and no pivoting, which can exhaust the workspace.
_NO_PIVOTS = {"cntl_1": 0.0, "icntl_8": 0}
_LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_MATRIX_FREE = {
    "mat_type": "matfree",
    "fieldsplit_0_pc_type": "python",
    "fieldsplit_0_pc_python_type": "firedrake.AssembledPC",
    **{f"fieldsplit_0_assembled_{k}": v for k, v in configs.hypre().items()},
    "fieldsplit_1_pc_type": "jacobi",
}
# Blocks of (u, g) at each node are faster to allocate, to fill and to apply.
_BY_NODES = {
    "mat_type": "baij",
    "mg_levels_esteig_ksp_type": "cg",
    "mg_levels_ksp_chebyshev_esteig_steps": 7,
}
# With Jacobi, the iterations on tetrahedra grow with the number of levels.
_SMOOTHER = {2: "pbjacobi", 3: "sor"}
# What stands in for a method that needs a symmetric matrix.
_UNSYMMETRIC = {
    **dict.fromkeys(
        ("cg", "pipecg", "fcg", "groppcg", "cr", "minres", "symmlq"), "fgmres"
    ),
    **{"cholesky": "lu", "icc": "ilu", "sbaij": "aij", "cholmod": "mumps"},
    "chebyshev": "richardson",
}
# The stopping tests need a step that solves the linearised equation.
_SNES_TYPES = "newtonls newtontr vinewtonrsls vinewtonssls ksponly".split()
_LINEAR_SOLVER = ("pc_type", "ksp_type", "mat_type", "pc_factor_mat_solver_type")


@dataclass(frozen=True)
class Choices:
    """What the user set for one form, in a dictionary and then on the command line.

    With `lean`, a large unsymmetric matrix is applied without being assembled, which
    pays if it serves only a few iterations. If the user is `shown` the SNES, a matrix
    to be factorised is of the type aij, which all of PETSc can read.
    """

    chosen: Mapping[str, Any]
    prefix: str | None
    lean: bool = False
    shown: bool = False

    @property
    def automatic(self) -> bool:
        """Whether the preconditioner is the library's to choose and to change."""
        return not any(key in self.chosen for key in _LINEAR_SOLVER)

    def limited_by(self, other: "Choices") -> "Choices":
        """Return these choices with the other's limit on steps, if they have none."""
        limit = {k: v for k, v in other.chosen.items() if k == "snes_max_it"}
        return replace(self, chosen=limit | dict(self.chosen))

    def splits(self, definite: bool, dofs: int, d: int) -> bool:
        """Return whether the solver may need u and g as separate fields."""
        chosen = self.chosen
        if _prefixes(chosen, "fieldsplit") or chosen.get("mat_type") == "nest":
            return True
        if definite or chosen.get("pc_type") == "lu":
            return False
        return "pc_type" in chosen or dofs > DIRECT_IS_FASTER[d]

    def may_factorise(self, form: Form, options: Mapping[str, Any]) -> bool:
        """Return whether a factorisation may replace these options, which stalled."""
        iterative = options["pc_type"] not in ("cholesky", "lu")
        return self.automatic and iterative and form.dofs <= DIRECT_FITS[form.cells.d]

    def complete(self, form: Form, factorise: bool) -> dict[str, Any]:
        """Return the user's options on top of the defaults that suit them."""
        chosen, d = dict(self.chosen), form.cells.d
        large = self.automatic and form.dofs > DIRECT_IS_FASTER[d] and not factorise
        if form.minimises:
            options: dict[str, Any] = _DEFINITE | (
                configs.multigrid() if large else configs.direct()
            )
        else:
            options = _general(form, chosen, large and form.iterable)
            if large and form.iterable:
                lean = self.lean and form.dofs > 4 * DIRECT_IS_FASTER[d]
                options |= _MATRIX_FREE if lean else {"mat_type": "nest"}
                # A first step far from the solution may be hard, and need not be exact.
                options["ksp_converged_maxits"] = not form.equation.affine
        tuned = any(key.startswith(("mg_", "pc_mg_", "pmat_")) for key in chosen)
        if large and form.minimises and form.degree > 1 and not tuned:
            options |= _BY_NODES | {"mg_levels_pc_type": _SMOOTHER[d]}
        if large:
            options["ksp_max_it"] = 120 if form.dofs <= DIRECT_FITS[d] else 10_000
        if chosen.get("mat_type") == "baij":
            options["pc_type"] = "lu"
        if chosen.get("mat_type") in ("matfree", "nest"):
            options["pc_type"] = "jacobi"
        direct = self.automatic and not large
        if chosen.get("snes_type") == "newtontr":
            # PETSc's first radius is 0.2, whatever the units of u. This is its largest.
            options["snes_tr_delta0"] = 1e10
            # The radius grows only if a Krylov method meets it.
            direct = False
        if direct and form.minimises:
            # CG would solve a second time, only to confirm Cholesky's answer.
            options["ksp_type"] = "preonly"
            if d == 2 and not factorise:
                # Nested dissection takes longer to find than to use at this size.
                options["mat_mumps_icntl_7"] = 0
        if direct and form.equation.affine:
            # One exact step needs no search, and no iteration to confirm it.
            options |= {"snes_linesearch_type": "none", "ksp_type": "preonly"}
        options |= chosen
        if direct and not (self.shown or form.bounds):
            if serves(form, options) and options["snes_type"] == "newtonls":
                # Blocks are faster to fill, and to hand to MUMPS.
                options["mat_type"] = "sbaij" if form.minimises else "baij"
        _check_snes_type(options["snes_type"], form)
        if form.bounds and (
            options["pc_type"] == "fieldsplit" or options["mat_type"] != "aij"
        ):
            # PETSc crashes once the contact set changes the size of the blocks.
            raise ValueError(
                "`solver_parameters` asks for multigrid, a field split or a `mat_type` "
                "other than aij, which cannot serve obstacles. Leave it out, or use "
                "configs.direct()."
            )
        if options["ksp_type"] == "cg":
            # The only norm that does not depend on the units of u and g.
            options.setdefault("ksp_norm_type", "natural")
        if options["pc_type"] == "fieldsplit":
            options = {"pc_fieldsplit_type": "additive"} | options
            for block in ("fieldsplit_0_", "fieldsplit_1_"):
                if not any(f"{p}pc_type" in options for p in (block, "fieldsplit_")):
                    options = _prefixed(block, configs.hypre()) | options
        if options["pc_type"] not in ("cholesky", "lu"):
            if "pc_factor_mat_solver_type" not in chosen:
                options.pop("pc_factor_mat_solver_type", None)
        if options["pc_type"] == "mg" and options["mat_type"] in ("baij", "matfree"):
            # PETSc has no PᵀAP for these; see `multigrid.Products`.
            options["pc_mg_galerkin"] = "external"
        for prefix in _prefixes(options, "mg"):
            options = _prefixed(prefix, _levels(form, options, prefix)) | options
        for prefix in _prefixes(options, "cholesky") + _prefixes(options, "lu"):
            if (
                options.setdefault(f"{prefix}pc_factor_mat_solver_type", "mumps")
                != "mumps"
            ):
                continue
            own = _NO_PIVOTS if form.minimises else {"icntl_14": 200}
            options = _prefixed(f"{prefix}mat_mumps_", own) | options
        _check_packages(options)
        return options


def read_choices(
    solver_parameters: Mapping[str, Any] | None, prefix: str | None, shared: bool
) -> tuple[Choices, Choices]:
    """Return the options for the definite matrix, and those for the unsymmetric one.

    The latter have the further prefix ``weak_``. Of the others they inherit what only
    reports, and with `shared` the whole dictionary.
    """
    if not isinstance(solver_parameters, Mapping | None):
        raise TypeError(
            f"`solver_parameters` must be a dictionary, not {solver_parameters!r}. "
            "Call a config to get one: configs.direct()."
        )
    if not isinstance(prefix, str | None):
        raise TypeError(f"`options_prefix` must be a string, not {prefix!r}.")
    flat = petsctools.flatten_parameters(dict(solver_parameters or {}))
    own = {k[5:]: flat.pop(k) for k in list(flat) if k.startswith("weak_")}
    first = {k: v for k, v in _read(flat, prefix).items() if not k.startswith("weak_")}
    inherited = {
        key: value
        for key, value in first.items()
        if any(word in key for word in ("monitor", "view", "converged_reason"))
    }
    second = prefix and prefix.removesuffix("_") + "_weak_"
    if prefix == "":
        second = "weak_"
    found = _read(inherited | (flat if shared else {}) | own, second)
    for key, value in found.items():
        if key.endswith("type") and value in _UNSYMMETRIC:
            found[key] = _UNSYMMETRIC[value]
            if second and PETSc.Options(second).hasName(key):
                raise ValueError(
                    f"`-{second}{key} {value}` needs a symmetric matrix, which the "
                    f"weak form's is not. Use {found[key]}."
                )
    if found.get("ksp_norm_type") == "natural":
        del found["ksp_norm_type"]
    return Choices(first, prefix), Choices(found, second)


def _read(options: Mapping[str, Any], prefix: str | None) -> dict[str, Any]:
    manager = petsctools.OptionsManager(dict(options), prefix)
    for key in OWN:
        # Reading an option keeps PETSc from reporting it as unused.
        PETSc.Options(manager.options_prefix).getString(key, "")
    return dict(manager.parameters)


def _general(form: Form, chosen: dict[str, Any], large: bool) -> dict[str, Any]:
    """Return the defaults for an unsymmetric matrix, and adapt `chosen` to it."""
    options = _GENERAL | _LU
    if form.bounds:
        options |= {"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0}
    block = configs.hypre() if large else {}
    if chosen.get("pc_type") in ("hypre", "gamg", "mg"):
        # Multigrid suits u's block, which is elliptic; g's is a mass matrix.
        keys = [key for key in chosen if key.startswith(("pc_", "mg_"))]
        block = {key: chosen.pop(key) for key in keys}
    if block:
        options = _GENERAL | {k: v for k, v in options.items() if "snes" in k}
        options |= configs.fieldsplit({"pc_type": "sor"})
        options |= _prefixed("fieldsplit_0_", block)
    if block or chosen.get("pc_type") == "fieldsplit":
        options["pc_fieldsplit_type"] = "multiplicative"
    return options


def _levels(form: Form, options: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the defaults of a multigrid's levels."""
    d, defaults = form.cells.d, configs.multigrid()
    if f"{prefix}mg_coarse_pc_type" in options:
        return defaults
    size = (d + 1) * level_spaces(form.mesh, form.degree)[-1].dim()
    coarse = configs.direct() if form.minimises else _LU
    if size > DIRECT_IS_FASTER[d]:
        coarse = configs.hypre()
    return defaults | _prefixed("mg_coarse_", {"ksp_type": "preonly"} | coarse)


def _prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}


def _prefixes(options: Mapping[str, Any], pc_type: str) -> list[str]:
    return [
        key.removesuffix("pc_type")
        for key, value in options.items()
        if key.endswith("pc_type") and value == pc_type
    ]


def _check_snes_type(name: str, form: Form) -> None:
    known = ["vinewtonrsls"] if form.bounds else _SNES_TYPES
    if name not in known:
        raise ValueError(
            f"`snes_type` {name} is not supported"
            + (" with obstacles" if form.bounds else "")
            + ": the stopping test needs steps that solve the linearised equation. "
            f"Use one of: {', '.join(known)}."
        )


def _check_packages(options: Mapping[str, Any]) -> None:
    for package in ("mumps", "hypre"):
        users = [
            key
            for key, value in options.items()
            if key.endswith(("pc_type", "solver_type")) and value == package
        ]
        if users and not _has_package(package):
            raise RuntimeError(
                f"`{users[0]}` needs {package}, which this PETSc was built without. "
                f"Configure PETSc with --download-{package}, or choose another solver "
                "in `solver_parameters`."
            )

"""The public interface is a promise."""

import inspect
import sys

from firedrake import COMM_WORLD
from helpers import ROOT, run

import lsgr_fd as lsgr

NAMED = {repr(COMM_WORLD): "COMM_WORLD"}


def public_objects():
    for name in lsgr.__all__:
        value = getattr(lsgr, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{n}", getattr(value, n)) for n in value.__all__)
            continue
        yield name, value
        if inspect.isclass(value):
            for member in vars(value):
                if not member.startswith("_"):
                    yield f"{name}.{member}", getattr(value, member)


def signatures():
    """Yield a line for each name and each parameter, so that adding breaks nothing."""
    for name, value in public_objects():
        yield name
        if not callable(value) or value is lsgr.AccuracyWarning:
            continue
        # Only the library makes these, so their members are promised, not their order.
        made = value in (lsgr.Solution, lsgr.CordesReport, lsgr.ConvergenceError)
        for i, p in enumerate(inspect.signature(value).parameters.values()):
            place = i if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
            default = "required" if p.default is p.empty else repr(p.default)
            default = NAMED.get(default, default)
            yield f"{name}.{p.name}" if made else f"{name}({p.name}) {place} {default}"


def test_the_public_signatures_are_those_promised():
    promised = (ROOT / "tests/data/signatures.txt").read_text().splitlines()
    assert set(promised) - set(signatures()) == set(), "a promise is broken"
    assert set(signatures()) - set(promised) == set(), "add these to signatures.txt"


def test_nothing_else_is_exported():
    names = {n for n, value in vars(lsgr).items() if not inspect.ismodule(value)}
    assert {n for n in names if n[0] != "_"} == set(lsgr.__all__) - {"configs"}


def test_importing_is_quiet_and_changes_nothing():
    script = """
import sys, firedrake
from firedrake.petsc import PETSc
before = set(sys.modules), PETSc.Options().getAll()
import lsgr_fd
assert PETSc.Options().getAll() == before[1]
assert not {"matplotlib", "netgen"} & (set(sys.modules) - before[0])
"""
    result = run(sys.executable, "-", input=script)
    assert result.stdout + result.stderr == ""

"""The public interface is a promise, and the package's structure a rule."""

import ast
import inspect
import re
import sys

from firedrake import COMM_WORLD
from helpers import ROOT, run

import lsgr_fd as lsgr

SOURCES = sorted((ROOT / "lsgr_fd").rglob("*.py"))
NAMED = {repr(COMM_WORLD): "COMM_WORLD", repr(lsgr.Functional()): "Functional()"}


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


def test_imports_run_down_the_documented_layers():
    table = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| [\w ]+ \| (`.*`) \|", table, re.MULTILINE)
    layer = {name: i for i, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    for path in SOURCES:
        name = path.relative_to(ROOT / "lsgr_fd").parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level and name != "__init__":
                if name == "problems":
                    assert node.level == 1, path
                    continue
                for used in (
                    [node.module] if node.module else [a.name for a in node.names]
                ):
                    assert layer[used.split(".")[0]] >= layer[name], (name, used)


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

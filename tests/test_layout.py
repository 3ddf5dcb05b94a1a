"""The package's structure is a rule."""

import ast
import graphlib
from collections import Counter

from helpers import ROOT

PACKAGE = ROOT / "lsgr_fd"
LAYERS = (
    "support configs problems geometry kernels elements estimates stencils results "
    "diagnostics solvers bound schemes transport adjoint process drivers"
).split()
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Yield what a module imports of the package, for type checkers too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (
                *module[: -node.level],
                *filter(None, (node.module or "").split(".")),
            )
            for alias in node.names:
                yield (*base, alias.name) if (*base, alias.name) in TREES else base


def test_imports_run_one_way():
    upward = {
        (module, used)
        for module in TREES.keys() - {("__init__",)}
        for used in imports(module)
        if used and LAYERS.index(used[0]) > LAYERS.index(module[0])
    }
    assert upward == set()


def test_no_import_cycle():
    graph = {module: set(imports(module)) for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(TREES)


def test_only_problems_read_their_private_names():
    nodes = list(ast.walk(TREES["problems", "base"]))
    names = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
    names |= {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    names = {name for name in names if name[0] == "_" != name[1]}
    assert "_given" in names
    for module, tree in TREES.items():
        for node in ast.walk(tree) if "problem" not in str(module) else ():
            if isinstance(node, ast.Attribute) and node.attr in names:
                assert ast.unparse(node.value) == "self", (module, node.attr)


def test_tables_are_short():
    tables = (ROOT / "experiments").rglob("*.csv")
    ignored = (ROOT / ".gitignore").read_text().split()
    kept = [
        t
        for t in tables
        if not any(t.match(p.removeprefix("/")) for p in ignored if p != "/*.csv")
    ]
    assert kept and [t for t in kept if t.read_text().count("\n") > 500] == []


def test_no_class_name_stands_twice():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []

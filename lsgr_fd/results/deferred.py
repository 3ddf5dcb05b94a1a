"""A solution of which only u is known until more is read."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from firedrake import Function, MeshGeometry

from ..geometry.fields import on_mesh
from ..support.deferred import deferred
from .solution import Solution

_MEMBERS = "g estimate indicators control history contact action impulse".split()


def deferred_solution(
    u: Function, find: Callable[[], Solution], **known: Any
) -> Solution:
    """Return the solution that has this u and the `known` members; collective.

    The rest are those of find(), which is called at most once; see `deferred`. If the
    mesh has moved by then, its solution may be on a copy in the old shape.
    """
    found, mesh = cache(find), u.function_space().mesh()

    def member(name: str) -> Any:
        return deferred(u.comm, lambda: _on(mesh, getattr(found(), name)))

    rest = {name: member(name) for name in _MEMBERS if name not in known}
    solution = Solution(u=u, **known, **rest)
    solution._decisions = member("_decisions")
    return solution


def _on(mesh: MeshGeometry, value: Any) -> Any:
    if isinstance(value, dict):
        return dict(zip(value, map(partial(_on, mesh), value.values()), strict=True))
    return on_mesh(value, mesh) if isinstance(value, Function) else value

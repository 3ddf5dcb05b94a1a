"""A solution of which only u is known until more is read."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from firedrake import Function, MeshGeometry

from ..geometry.fields import component, mesh_of, on_mesh
from ..support.deferred import deferred
from .regimes import RegimeSolution, parts_of
from .solution import Solution

_MEMBERS = "g estimate indicators control history contact action impulse".split()


def deferred_solution(
    u: Function, find: Callable[[], Solution], method: str, **known: Any
) -> Solution:
    """Return the solution that has this u, `method` and `known` members; collective.

    The rest are those of find(), which is called at most once. If the mesh has moved by
    then, its solution may be on a copy in the old shape. On several ranks it is called
    at once: one rank may read a member alone, and η is a sum over all.
    """
    if u.comm.size > 1:
        return find()
    found, mesh = cache(find), mesh_of(u)

    def member(name: str) -> Any:
        return deferred(lambda: _on(mesh, getattr(found(), name)))

    rest = {name: member(name) for name in _MEMBERS if name not in known}
    if not u.ufl_shape:
        solution = Solution(u=u, method=method, **known, **rest)
        solution._decisions = member("_decisions")
        return solution

    def part(j: int) -> Solution:
        return deferred_solution(component(u, j), lambda: parts_of(found())[j], method)

    parts = [*map(part, range(u.ufl_shape[0]))]
    return RegimeSolution(u=u, method=method, **known, **rest, _parts=parts)


def _on(mesh: MeshGeometry, value: Any) -> Any:
    if isinstance(value, dict):
        return dict(zip(value, map(partial(_on, mesh), value.values()), strict=True))
    return on_mesh(value, mesh) if isinstance(value, Function) else value

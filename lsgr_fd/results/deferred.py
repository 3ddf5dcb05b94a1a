"""A solution of which only u is known until more is read."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from firedrake import Function, MeshGeometry

from ..geometry.fields import mesh_of, on_mesh
from ..support.deferred import deferred
from .regimes import RegimeSolution
from .solution import Solution

_MEMBERS = "g estimate indicators control history contact action impulse".split()


def deferred_solution(
    u: Function, find: Callable[[], Solution], **known: Any
) -> Solution:
    """Return the solution that has this u and the `known` members; collective.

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
    if u.ufl_shape:
        return RegimeSolution(u=u, **known, **rest, _parts=member("_parts"))
    solution = Solution(u=u, **known, **rest)
    solution._decisions = member("_decisions")
    return solution


def _on(mesh: MeshGeometry, value: Any) -> Any:
    if isinstance(value, dict):
        return dict(zip(value, map(partial(_on, mesh), value.values()), strict=True))
    return on_mesh(value, mesh) if isinstance(value, Function) else value

"""Members of an object that are found when they are first read."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from pyadjoint import stop_annotating

T = TypeVar("T")


class _Deferred(NamedTuple):
    find: Callable[[], Any]


def deferred(find: Callable[[], T]) -> T:
    """Return what stands for find() as a member of a `Lazy` object.

    `find` must read nothing that may change, such as the user's own `solution.u`. It
    may be collective only if no rank reads the member alone, as one may a public one.
    """
    return cast(T, _Deferred(find))


class Lazy:
    """An object whose members may be `deferred`."""

    # A type checker would take this for leave to read any name.
    if not TYPE_CHECKING:

        def __getattribute__(self, name):
            value = super().__getattribute__(name)
            if isinstance(value, _Deferred):
                with stop_annotating():
                    setattr(self, name, value := value.find())
            return value

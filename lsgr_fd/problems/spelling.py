"""Tell a misspelt coefficient from a subclass's own helper attribute."""

import difflib
from collections.abc import Iterable, Iterator
from types import CodeType

# Names this alike are taken for one. Lower finds more slips, and refuses more of a
# subclass's own names.
_ALIKE = 0.78


def closest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that this one is probably meant to be."""
    # Slips seldom change the first letter, and `reaction` is no slip for `actions`.
    lowered = {k.lower(): k for k in known if k[0].lower() == name[0].lower()}
    matches = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=_ALIKE)
    return lowered[matches[0]] if matches else None


def names_read_by(classes: Iterable[type]) -> set[str]:
    """Return the attribute and global names that the classes' methods mention."""
    names: set[str] = set()
    for cls in classes:
        for key, member in vars(cls).items():
            function = getattr(member, "fget", getattr(member, "__func__", member))
            # A name that only the constructor mentions is set, but never used.
            if key != "__init__" and hasattr(function, "__code__"):
                names.update(_names(function.__code__))
    return names


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)

"""Model problems, each with a reference that does not come from the library.

The scripts in experiments/ reach this package through a link in their folder.
"""

import warnings
from contextlib import contextmanager

import lsgr_fd as lsgr


@contextmanager
def doubts():
    """Collect the messages of AccuracyWarnings."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(w.message) for w in caught if w.category is lsgr.AccuracyWarning]

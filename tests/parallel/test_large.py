"""The solvers of large problems, on several ranks."""

import pytest
from helpers import check_large_defaults
from internals import as_if_large


@pytest.mark.parametrize("blocks", ["factorised", "multigrid"])
@pytest.mark.parametrize("kind", ["obstacle", "ergodic"])
def test_they_agree_with_a_factorisation(monkeypatch, kind, blocks):
    as_if_large(monkeypatch, blocks)
    check_large_defaults(kind, "weak", "python")
    check_large_defaults(kind, "monotone", "hypre")

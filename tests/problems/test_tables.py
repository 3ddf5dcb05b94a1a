"""Input is read as the user meant it, or refused by name."""

import numpy as np
import pytest
from firedrake import UnitIntervalMesh, UnitSquareMesh

import lsgr_fd as lsgr

RESET = lsgr.Jumps(1, [0])
COSTS = [lsgr.Linear(1, c=1, f=-k, neumann=0) for k in (0, 4)]


class Frame:
    """Converts to an array but iterates over its labels, as pandas' DataFrame does."""

    def __init__(self, rows, index="ab", columns="ab"):
        self.rows, self.index, self.columns = np.array(rows), [*index], [*columns]

    def __array__(self, dtype=None, copy=None):
        return self.rows

    def __iter__(self):
        return iter(range(self.rows.shape[-1]))


def test_a_table_is_read_by_its_entries_and_followed_when_they_change():
    rows = [[-1, 2], [1, 3], [5, 5]]
    assert lsgr.Finite(Frame(rows)).values.tolist() == rows
    assert lsgr.Finite([Frame(row) for row in rows]).values.tolist() == rows
    rates = Frame([[0, 1], [2, 0]])
    solver = lsgr.Solver(lsgr.Regimes(Frame(COSTS), rates), UnitIntervalMesh(4))
    assert np.allclose(solver.solve().evaluate(0.3), [1, 2])
    rates.rows[1, 0] = 0
    assert np.allclose(solver.solve().evaluate(0.3), [2, 4])


def test_coefficients_and_grids_may_be_tables():
    data = lsgr.from_grid(Frame([[0, 1], [0, 2]]), Frame([[0, 2], [1, 3]]))
    problem = lsgr.Linear(
        Frame([[2, 1], [1, 2]]), Frame([1, 3]), f=4, dirichlet=lambda x: data(x)
    )
    solution = lsgr.solve(problem, UnitSquareMesh(2, 2))
    assert solution.evaluate([[0.3, 0.4]]) == pytest.approx(0.7)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: lsgr.Finite({0: 1.5, 1: 2.5}), "Finite's `values` is a dict"),
        (lambda: lsgr.Finite("12"), "Finite's `values` holds '12'"),
        (lambda: lsgr.Finite(np.array([1j])), "Finite's `values` holds 1j"),
        (lambda: lsgr.Finite(np.ma.masked_less([1, 2], 2)), "holds NaN"),
        (lambda: lsgr.Regimes(COSTS, [{0: 0, 1: 1}] * 2), "`rates` is a dict"),
        (lambda: lsgr.Regimes(set(COSTS)), "`problems` is a set"),
        (
            lambda: lsgr.Regimes(COSTS, None, Frame(np.eye(2), columns="ba")),
            "`switching_costs` labels its rows",
        ),
        (lambda: lsgr.Jumps(1, [0], {1, 2}, [0.1, 0.9]), "`sizes` is a set"),
        (
            lambda: lsgr.from_grid(np.array([0, 1], "datetime64[ns]"), [0, 1]),
            "`axes` holds dates",
        ),
        (lambda: lsgr.Linear(1, jumps=[RESET, None]), "a list of Jumps"),
        (lambda: lsgr.Linear(1, jumps=iter([RESET])), "a list of Jumps"),
    ],
)
def test_what_is_ambiguous_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    "base, members, message",
    [
        (lsgr.Linear, {"jumps": [0.5]}, "a list of Jumps"),
        (lsgr.Linear, {"actions": lambda self: []}, "a list of Impulse or Push"),
        (lsgr.Linear, {"jump": RESET}, "Did you mean `jumps`"),
        (lsgr.Problem, {"keywords": ("ergodic",)}, "`ergodic` in its `keywords`"),
        (lsgr.MongeAmpere, {"jumps": RESET}, "takes no `jumps`"),
    ],
)
def test_a_subclass_cannot_take_the_name_of_an_option(base, members, message):
    with pytest.raises(TypeError, match=message):
        type("Own", (base,), {"A": 1} | members)()


def test_jumps_may_be_a_property_and_the_only_term():
    class Own(lsgr.HJB):
        @property
        def jumps(self):
            return lsgr.Jumps(lambda x, a: a, [0])

    problem = Own(controls=lsgr.Interval(0, 1), sense="inf", confined=True)
    times = np.linspace(0, 1, 21)
    *_, (_, last) = lsgr.evolve(
        problem, UnitIntervalMesh(8), initial=lambda x: x[0], times=times
    )
    assert last.evaluate([0.5, 1]) == pytest.approx([0.5 / np.e, 1 / np.e], abs=3e-3)

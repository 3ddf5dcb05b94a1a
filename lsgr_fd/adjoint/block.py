"""A calculation of the library's, as a block on pyadjoint's tape."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl.classes as cls
from firedrake import Cofunction, Function, MeshGeometry
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.fields import mesh_of
from ..problems.coefficients import Symbol, is_uniform
from ..problems.data.parameters import Parameters, fill, values_of
from ..problems.data.reads import data_among, data_in
from ..support.compat.names import (
    constant_derivative,
    depend_on_coordinates,
    let_constants_be_controls,
)
from ..support.parallel import anywhere
from .terms import Datum, Terms, derivatives

Pullback = Callable[[Sequence[Any]], Terms]
"""Takes a functional's derivatives by some outputs, or None for each, to its terms."""

Calculation = Callable[[Parameters], tuple[Sequence[Any], Pullback]]
"""A pure function that returns its outputs, and their pullback; collective."""

Frozen = Sequence[tuple[Datum, str]]
"""Data that were taken as plain numbers, each with the argument that holds it."""

Refusal = tuple[Sequence[Datum], str]
"""Some data, and why there is no derivative by them."""

_FROZEN = (
    "`{}` reads a Control's value in Python, as a plain number, so there is no "
    "derivative by it. In a formula, use the Constant itself with Firedrake's "
    "functions, and not float(k) or math.exp(k); assign a number from `assemble` "
    "to a Constant. Times, points and the sizes of jumps are always plain numbers: let "
    "the Control enter the coefficients."
)
_COORDINATES = (
    "The mesh's coordinates depend on a Control, and lsgr_fd has no derivative by "
    "them. Map the domain to a fixed one, and let the Control enter the coefficients."
)


class Reads(NamedTuple):
    """All that a calculation reads of a user's Constants and Functions.

    Attributes
    ----------
    data
        Those that it takes from its `Parameters`.
    refusals
        Those among them by which it has no derivative.
    """

    mesh: MeshGeometry
    data: Sequence[Datum]
    frozen: Frozen = ()
    refusals: Sequence[Refusal] = ()


def as_numbers(**arguments: Any) -> Frozen:
    """Return the data in arguments that the library takes as plain numbers."""
    return [(d, name) for name, given in arguments.items() for d in data_among(given)]


def jumps_in(expressions: Iterable[Expr]) -> Iterator[Refusal]:
    """Yield a refusal for the data on which the place of a discontinuity depends."""
    for e in (e for given in expressions for e in extract_type(given, cls.Condition)):
        if not extract_type(e, Symbol) and data_in([e]):
            yield (
                data_in([e]),
                (
                    f"A Control decides the condition `{e}`, and there is no "
                    "derivative by the place of a jump. Smooth it with tanh, or write "
                    "a kink with max_value, min_value or abs."
                ),
            )


def refuse_annotation(name: str) -> None:
    """Raise `NotImplementedError` if pyadjoint is recording."""
    if annotate_tape():
        raise NotImplementedError(
            f"`{name}` cannot be put on pyadjoint's tape, so gradients through it "
            "would be wrong. Call it inside `with stop_annotating():`. Only "
            "`solve`, `Solver.solve`, `evolve` and the densities can be differentiated."
        )


def record(
    name: str,
    calculation: Calculation,
    reads: Reads,
    parameters: Parameters,
    outputs: Sequence[Any],
    pullback: Pullback | None = None,
) -> None:
    """Put on the tape a calculation that gave these outputs for these parameters.

    Without its `pullback`, none is ever kept, and the adjoint calculates again.
    """
    block = CalculationBlock(name, calculation, reads, parameters, pullback)
    get_working_tape().add_block(block)
    for output in outputs:
        block.add_output(output.create_block_variable())


class CalculationBlock(Block):
    """Depends on every datum that is read, and either follows it or refuses it.

    It keeps the parameters of its last replay. A schedule of checkpoints drops a step's
    inputs before the adjoint runs, and pyadjoint then passes those first recorded.
    """

    def __init__(
        self,
        name: str,
        calculation: Calculation,
        reads: Reads,
        parameters: Parameters,
        pullback: Pullback | None,
    ) -> None:
        super().__init__()
        let_constants_be_controls()
        self._name, self._calculation, self._reads = name, calculation, reads
        # The order of their creation is the same on all ranks.
        self._data = data = sorted(
            dict.fromkeys(reads.data),
            key=lambda datum: (isinstance(datum, Function), datum.count()),
        )
        self._parameters, self._pullback = parameters.including(data), pullback
        for datum in data:
            _note_changes(datum, reads.mesh)
            self.add_dependency(datum)
        meshes = [reads.mesh, *(mesh_of(f) for f in data if not is_uniform(f))]
        for mesh in dict.fromkeys(meshes):
            depend_on_coordinates(self, mesh)
        self._fixed = [(v, _COORDINATES) for v in self.get_dependencies()[len(data) :]]
        for datum, argument in reads.frozen:
            self.add_dependency(datum)
            self._fixed.append((datum.block_variable, _FROZEN.format(argument)))

    def __str__(self) -> str:
        return f"lsgr_fd {self._name}"

    def _check_fixed(self) -> None:
        for variable, message in self._fixed:
            if variable.is_control_dependent:
                raise NotImplementedError(message)

    def prepare_recompute_component(self, inputs: Any, outputs: Any) -> Sequence[Any]:
        """Calculate for the tape's values."""
        self._check_fixed()
        values = zip(self._data, map(_values, inputs), strict=False)
        self._parameters = self._parameters.with_values(values)
        with stop_annotating():
            found, pullback = self._calculation(self._parameters)
        self._pullback = self._pullback and pullback
        return found

    def recompute_component(
        self, inputs: Any, variable: Any, idx: int, prepared: Any
    ) -> Any:
        """Return one of the outputs that were prepared."""
        return prepared[idx]

    def prepare_evaluate_adj(
        self, inputs: Any, adj_inputs: Any, dependencies: Any
    ) -> dict[int, Any]:
        """Return the derivatives by the dependencies that are asked for."""
        self._check_fixed()
        wanted = {i: self._data[i] for i, _ in dependencies if i < len(self._data)}
        for data, message in [*self._reads.refusals, *_on_extruded_meshes(self._data)]:
            if not set(data).isdisjoint(wanted.values()):
                raise NotImplementedError(message)
        pullback = self._pullback or self._calculation(self._parameters)[1]
        found = derivatives(pullback(adj_inputs), [*wanted.values()])
        return {i: _dual(datum, found[datum]) for i, datum in wanted.items()}

    def evaluate_adj_component(
        self,
        inputs: Any,
        adj_inputs: Any,
        variable: Any,
        idx: int,
        prepared: Any = None,
    ) -> Any:
        """Return one of the derivatives that were prepared."""
        return prepared.get(idx)

    def evaluate_tlm_component(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: only the adjoint exists."""
        raise NotImplementedError(
            "lsgr_fd's solves have first derivatives by the adjoint alone, and no "
            "Hessian or tangent linear model. Use a method that needs only gradients, "
            "such as L-BFGS-B."
        )

    evaluate_hessian_component = evaluate_tlm_component


def _on_extruded_meshes(data: Sequence[Datum]) -> Iterator[Refusal]:
    for f in (f for f in data if not is_uniform(f) and mesh_of(f).extruded):
        yield (
            [f],
            (
                f"There is no derivative by `{f}`, a Function on an extruded mesh. "
                "Interpolate it to the problem's mesh first."
            ),
        )


def _values(checkpoint: Any) -> np.ndarray:
    """Return a checkpoint's flat array; a number may stand for a Constant."""
    return values_of(checkpoint) if hasattr(checkpoint, "dat") else np.ravel(checkpoint)


def _dual(datum: Datum, values: np.ndarray) -> Any:
    """Return a derivative by a datum, of the type that pyadjoint expects."""
    if not isinstance(datum, Function):
        return constant_derivative(values.reshape(datum.ufl_shape))
    fill(dual := Cofunction(datum.function_space().dual()), values)
    return dual


def _note_changes(datum: Datum, mesh: MeshGeometry) -> None:
    """Keep the tape from using an old value of a datum that was changed unrecorded."""
    variable = datum.block_variable
    if variable.checkpoint is None:
        return
    with stop_annotating():
        same = np.array_equal(_values(variable.saved_output), values_of(datum))
    if anywhere(mesh.comm, not same):
        blocks = reversed(get_working_tape().get_blocks())
        if any(variable in b.get_dependencies() + b.get_outputs() for b in blocks):
            datum.create_block_variable()
        else:
            variable.save_output()

"""What the library's blocks on pyadjoint's tape share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl.classes as cls
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..geometry.fields import mesh_of
from ..problems.coefficients import Symbol, is_uniform
from ..problems.data.parameters import Parameters
from ..support.compat.names import depend_on_coordinates, let_constants_be_controls
from ..support.parallel import anywhere


def refuse_annotation(name: str) -> None:
    """Raise `NotImplementedError` if pyadjoint is recording."""
    if annotate_tape():
        raise NotImplementedError(
            f"`{name}` cannot be put on pyadjoint's tape, so gradients through it "
            "would be wrong. Call it inside `with stop_annotating():`. Only "
            "`solve`, `Solver.solve`, `evolve` and the densities can be differentiated."
        )


class DataBlock(Block):
    """A block that reads a user's Constants and Functions, on a mesh that stays.

    Its first dependencies are the `data`, which the `expressions` hold. The `frozen`
    Constants, each with a coefficient's name, were turned into numbers in these.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        data: Sequence[Constant | Function],
        expressions: Sequence[Expr],
        frozen: Sequence[tuple[Constant | Function, str]],
    ) -> None:
        super().__init__()
        let_constants_be_controls()
        self.data, self._expressions = list(data), expressions
        self._comm = mesh.comm
        for datum in data:
            _note_changes(datum, mesh)
            self.add_dependency(datum)
        for m in dict.fromkeys(
            [mesh, *(mesh_of(f) for f in data if not is_uniform(f))]
        ):
            depend_on_coordinates(self, m)
        self._geometry = self.get_dependencies()[len(data) :]
        self._frozen = []
        for constant, name in frozen:
            self.add_dependency(constant)
            self._frozen.append((constant.block_variable, name))

    @contextmanager
    def values_of(self, inputs: Sequence[Any]) -> Iterator[None]:
        """Give the data the tape's values for a while."""
        self._refuse_unfollowed()
        with Parameters.capture(self._comm, self.data).restored():
            for datum, value in zip(self.data, inputs, strict=False):
                for part, given in zip(datum.dat, _parts(value), strict=True):
                    part.data[...] = np.reshape(given, part.data_ro.shape)
            yield

    def _refuse_unfollowed(self) -> None:
        if any(variable.is_control_dependent for variable in self._geometry):
            raise NotImplementedError(
                "The mesh's coordinates depend on a Control, and lsgr_fd has no "
                "derivative by them. Map the domain to a fixed one, and let the "
                "Control enter the coefficients."
            )
        for variable, name in self._frozen:
            if variable.is_control_dependent:
                raise NotImplementedError(
                    f"`{name}` reads a Control's value in Python, as float(k) or "
                    "math.exp(k) does, which has no derivative. Use the Constant "
                    "itself, with Firedrake's functions."
                )

    def check_datum(self, datum: Expr) -> None:
        """Raise `NotImplementedError` if the derivative by it cannot be found."""
        if not is_uniform(datum) and mesh_of(datum).extruded:
            raise NotImplementedError(
                f"There is no derivative by `{datum}`, a Function on an extruded mesh. "
                "Interpolate it to the problem's mesh first."
            )
        for expression in self._expressions:
            for e in unique_pre_traversal(expression):
                if isinstance(e, cls.Condition):
                    read = set(traverse_unique_terminals(e))
                    if datum in read and Symbol not in map(type, read):
                        raise NotImplementedError(
                            f"A Control decides the condition `{e}`, and there is no "
                            "derivative by the place of a jump. Smooth it with tanh, "
                            "or write a kink with max_value, min_value or abs."
                        )

    def evaluate_adj(self, markings: bool = False) -> None:
        """Add the derivatives to the dependencies."""
        if any(output.adj_value is not None for output in self.get_outputs()):
            self._refuse_unfollowed()
        super().evaluate_adj(markings)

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

    def recompute_component(
        self, inputs: Any, variable: Any, idx: int, prepared: Any
    ) -> Any:
        """Return one of the outputs that were prepared."""
        return prepared[idx]

    def evaluate_tlm_component(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: only the adjoint exists."""
        raise NotImplementedError(
            "lsgr_fd's solves have first derivatives by the adjoint alone, and no "
            "Hessian or tangent linear model. Use a method that needs only gradients, "
            "such as L-BFGS-B."
        )

    evaluate_hessian_component = evaluate_tlm_component


def _parts(value: Any) -> list[np.ndarray]:
    """Return a checkpoint's arrays; a number may stand for a Constant."""
    return (
        [p.data_ro for p in value.dat] if hasattr(value, "dat") else [np.array(value)]
    )


def _note_changes(datum: Constant | Function, mesh: MeshGeometry) -> None:
    """Keep the tape from using an old value of a datum that was changed unrecorded."""
    variable = datum.block_variable
    if variable.checkpoint is None:
        return
    with stop_annotating():
        same = all(map(np.array_equal, _parts(variable.saved_output), _parts(datum)))
    if anywhere(mesh.comm, not same):
        blocks = reversed(get_working_tape().get_blocks())
        if any(variable in b.get_dependencies() + b.get_outputs() for b in blocks):
            datum.create_block_variable()
        else:
            variable.save_output()

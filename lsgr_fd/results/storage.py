"""Solutions in files: checkpoints, and ParaView's format.

A checkpoint is a CheckpointFile whose group /lsgr_fd has the attributes ``format`` and
``record``. The record is JSON: the name of the mesh, the names of the Functions, the
estimate, the history and the times. Format 2 adds the Functions ``u_error`` and
``contact``, and the record's ``method``, ``ergodic_constant`` and ``mass_error``. A
record may also hold ``boundary_names``, a list of pairs of an id and its name.

Format 3 adds the Functions ``action`` and ``impulse``, and the record's ``regimes``,
with the estimate of each. Then u, g, ``u_error`` and ``previous`` have a component for
each regime, and the regime j's own Functions have names that end in ``_j``. After an
event, ``previous_time`` is ``time``, and ``previous`` is the u to step on from.

Format 4 adds the record's ``policy``, which lists for each regime, or once, the names
of the Functions of its `Policy`. That of the regime j is saved as ``policy_name_j``. It
also adds ``data``, the values of the problem's Constants (see `data_of`), and may hold
an `Estimate`'s ``ergodic_error`` and ``signed_error``, and `layers_of` the regime j as
``layers_j``. After an event, the Function ``before_event`` is the u that it was applied
to. ``hamiltonians`` has for each regime, or once, what `hamiltonian.recorded` gives,
with the names of its ``fields``. A solution from `evolve` has ``steps``, and a ``run``;
see `_run_of`.
"""

import json
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..estimates.richardson import Estimate
from ..geometry.cells import broken_family, space_of_shape
from ..geometry.markers import boundary_names, give_names
from ..kernels.equation import Kernels
from ..problems.coefficients import is_uniform
from ..support.exceptions import Step
from ..support.files import as_path, literal_name, replacing
from ..support.parallel import on_first_rank
from .evaluation import layers_of
from .hamiltonian import recorded, restored
from .packing import packed, unpacked
from .policy import Policy

FORMAT = 4
_GROUP = "/lsgr_fd"
_FIELDS = ("u", "g", "indicators", "control", "u_error", "contact", "action", "impulse")
# Those that each regime has of its own.
_OWN = ("indicators", "control", "contact", "action", "impulse")
_NUMBERS = ("estimate", "time", "steps", "method", "ergodic_constant", "mass_error")
# A checkpoint's bytes beside its values: HDF5's own, and those for each of the mesh's
# vertices, edges, faces and cells. A test holds that they are enough.
_OVERHEAD, _PER_POINT = 600_000, 300


def _room_for(functions: Iterable[fd.Function], mesh: fd.MeshGeometry) -> int:
    """Return a generous estimate of a checkpoint's bytes; collective."""
    values = sum(f.function_space().dim() for f in (*functions, mesh.coordinates))
    points = mesh.comm.allreduce(mesh.topology_dm.getChart()[1])
    return _OVERHEAD + 8 * values + _PER_POINT * points


def _fingerprint(f: fd.Function, values: np.ndarray | None = None) -> str:
    """Return what depends on each of a Function's values, but not on their order."""
    bits = np.ascontiguousarray(f.dat.data_ro if values is None else values)
    checksum = f.comm.allreduce(int(bits.view(np.uint64).sum())) % 2**64
    return f"{f.function_space().dim()}:{checksum:x}"


def data_of(solution: Any) -> list[Any] | None:
    """Return the values of the inputs of a solution's problem, if known; collective.

    A Constant has a list of numbers, and a Function a string that changes with it.
    """
    if not solution._origin:
        return solution._data
    model = solution._origin.model
    return [
        model.parameters[d].tolist()
        if is_uniform(d)
        else _fingerprint(d, model.parameters[d])
        for d in model.inputs
    ]


def _hamiltonian(part: Any, j: int) -> tuple[Any, dict[str, fd.Function]]:
    """Return the record of the regime j's, if it has one, and its Functions by name."""
    policy = Policy.of(part)
    if not policy.kernels or policy.kernels.equation.control is None:
        return None, {}
    equation = policy.kernels.equation
    linked = policy.linked if equation.has_controlled_links else None
    record, fields = recorded(equation, part.u, linked)
    names = [f"hamiltonian_{k}_{j}" for k in range(len(fields))]
    return record | {"fields": names}, dict(zip(names, fields, strict=True))


def _regimes(solution: Any) -> list[Any]:
    """Return the solution of each regime; none if it has no regimes."""
    return [*solution] if solution.u.ufl_shape else []


def _functions(solution: Any) -> dict[str, fd.Function]:
    """Return those that a solution has, by their names in a file."""
    found = {name: getattr(solution, name) for name in _FIELDS}
    for j, part in enumerate(_regimes(solution)):
        found |= {f"{name}_{j}": getattr(part, name) for name in _OWN}
    return {name: f for name, f in found.items() if f is not None}


def _run_of(solution: Any) -> tuple[dict[str, Any], dict[str, fd.Function]]:
    """Return the record of a solution's run, and its Functions, `packed`.

    ``state`` has the numbers that the run resumes from. ``between`` has an entry for
    each solution since the last given time, of which only the policy is kept.
    """
    state, found = solution._checkpoint() if solution._checkpoint else (None, {})
    functions, between = {f"state/{k}": f for k, f in found.items()}, []
    for i, earlier in enumerate(solution._between):
        between.append([earlier.time, earlier.method, data_of(earlier)])
        for j, part in enumerate(_regimes(earlier) or [earlier]):
            own = {"u": part.u, "g": part.g, "impulse": part.impulse} | part._decisions
            functions |= {f"{i}/{j}/{k}": f for k, f in own.items() if f is not None}
    layout, functions = packed(functions)
    return {"state": state, "between": between, "layout": layout}, functions


def _run_in(run: dict[str, Any], members: dict[str, Any], count: int) -> dict[str, Any]:
    """Undo `_run_of`, and take its Functions from the members."""
    functions = unpacked(run["layout"], members)

    def under(prefix: str) -> dict[str, fd.Function]:
        names = (name for name in functions if name.startswith(prefix))
        return {name.removeprefix(prefix): functions[name] for name in names}

    between = [
        (*numbers, [under(f"{i}/{j}/") for j in range(count)])
        for i, numbers in enumerate(run["between"])
    ]
    state = run["state"], under("state/")
    return {"_checkpoint": run["state"] and (lambda: state), "between": between}


def write(path: Any, solution: Any) -> None:
    """Write a checkpoint; collective."""
    mesh, previous = solution.mesh, solution._previous
    functions = _functions(solution) | ({"previous": previous[1]} if previous else {})
    if solution._before_event is not None:
        functions["before_event"] = solution._before_event
    if (found := solution._estimate()) and found.signed_error is not None:
        functions["signed_error"] = found.signed_error
    run, of_run = _run_of(solution)
    functions |= of_run
    policies, hamiltonians = [], []
    for j, part in enumerate(_regimes(solution) or [solution]):
        policies.append(policy := part._decisions)
        functions |= {f"policy_{k}_{j}": f for k, f in (policy or {}).items()}
        hamiltonian, fields = _hamiltonian(part, j)
        hamiltonians.append(hamiltonian)
        functions |= fields
        if (layers := layers_of(part)) is not None:
            functions[f"layers_{j}"] = layers
    record = {
        "mesh": mesh.name,
        "boundary_names": list(boundary_names(mesh).items()),
        "functions": list(functions),
        "history": solution.history,
        **{name: getattr(solution, name) for name in _NUMBERS},
        "ergodic_error": solution.ergodic_error,
        "previous_time": previous and previous[0],
        "regimes": [part.estimate for part in _regimes(solution)],
        "policy": None if None in policies else [list(p or ()) for p in policies],
        "data": data_of(solution),
        "hamiltonians": hamiltonians,
        "run": run,
    }
    # HDF5 needs the same text on every rank, and UFL's order of terms may differ.
    text = (comm := mesh.comm).bcast(json.dumps(record))
    room = _room_for(functions.values(), mesh) + len(text)
    with replacing(path, comm, room) as scratch:
        with (
            literal_name(scratch, comm) as literal,
            fd.CheckpointFile(literal, "w", comm=comm) as file,
        ):
            file.save_mesh(mesh)
            for name, function in functions.items():
                file.save_function(function, name=name)
            file.require_group(_GROUP)
            file.set_attr(_GROUP, "format", FORMAT)
            file.set_attr(_GROUP, "record", text)
        try:
            found = _read_functions(scratch, comm)[1]
            whole = all(
                _fingerprint(found[n]) == _fingerprint(f) for n, f in functions.items()
            )
        except ValueError:
            whole = False
        if not whole:
            raise OSError(
                f"What was written for `path` {path} cannot be read back, so any "
                "earlier file was kept. Check that the disk is not full, or save "
                "elsewhere."
            )


def _read_functions(
    path: Path, comm: MPI.Comm
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a checkpoint's record, and its Functions by name."""
    # One rank looks first: a collective open of a damaged file may hang.
    record = on_first_rank(comm, lambda: _read_record(path))
    try:
        with (
            literal_name(path, comm) as literal,
            fd.CheckpointFile(literal, "r", comm=comm) as file,
        ):
            mesh = file.load_mesh(record["mesh"])
            members = {
                name: file.load_function(mesh, name) for name in record["functions"]
            }
    except (KeyError, OSError, RuntimeError, PETSc.Error) as error:
        raise ValueError(_damaged(path)) from error
    give_names(mesh, dict(record.get("boundary_names", ())))
    return record, members


def read(path: Any, comm: MPI.Comm) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return a saved solution's members, and each regime's own; or one set of those."""
    record, members = _read_functions(as_path(path), comm)
    if (previous := members.pop("previous", None)) is not None:
        members["_previous"] = record["previous_time"], previous
    parts = [
        {"estimate": estimate}
        | {name: members.pop(f"{name}_{j}", None) for name in _OWN}
        for j, estimate in enumerate(record.get("regimes", ()))
    ] or [{}]
    for j, part in enumerate(parts):
        part["_layers"] = members.pop(f"layers_{j}", None)
    for j, names in enumerate(record.get("policy") or ()):
        parts[j]["_decisions"] = {k: members.pop(f"policy_{k}_{j}") for k in names}
    for part, saved in zip(parts, record.get("hamiltonians", ()), strict=False):
        if saved:
            fields = [*map(members.pop, saved["fields"])]
            mesh = members["u"].function_space().mesh()
            part["_hamiltonian"] = Kernels(restored(saved, fields, mesh))
    if run := record.get("run"):
        members |= _run_in(run, members, len(parts))
    members |= {name: record[name] for name in _NUMBERS if name in record}
    members["history"] = [Step(*step) for step in record["history"]]
    members["_before_event"] = members.pop("before_event", None)
    if (error := members.pop("u_error", None)) is not None:
        signed = members.pop("signed_error", None)
        members["_error"] = Estimate(error, record.get("ergodic_error"), signed)
    members["_data"] = record.get("data")
    return members, parts


def _damaged(path: Path) -> str:
    return (
        f"`path` names {path}, which is truncated or damaged. Restore it from a copy, "
        "or solve and save again."
    )


def _read_record(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"`path` names {path}, which is not a file.")
    foreign = ValueError(
        f"`path` names {path}, which is not a solution saved by lsgr_fd. Give a file "
        "that Solution.save wrote."
    )
    with open(path, "rb") as raw:
        if not b"\x89HDF\r\n\x1a\n".startswith(raw.read(8)):
            raise foreign
    try:
        with h5py.File(path, "r") as file:
            if _GROUP not in file:
                raise foreign
            attributes = file[_GROUP].attrs
            version = int(attributes["format"])
            if version > FORMAT:
                raise ValueError(
                    f"`path` names {path}, which has format version {version}. This "
                    f"lsgr_fd reads up to version {FORMAT}: upgrade to a newer one."
                )
            return json.loads(attributes["record"])
    except (KeyError, OSError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(_damaged(path)) from error


def write_vtk(path: Any, solution: Any) -> None:
    """Write the fields for ParaView; collective."""
    path = as_path(path)
    if path.suffix != ".pvd":
        raise ValueError(f"`path` must end in .pvd, but is {path}.")
    mesh = solution.mesh
    # VTKFile writes every field at the degree of the first.
    degree = max(solution.degree, mesh.coordinates.ufl_element().degree())
    broken = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
    fields = []
    named = _functions(solution)
    for j, part in enumerate(_regimes(solution)):
        named = {k: f for k, f in named.items() if k not in _FIELDS}
        named |= {f"{k}_{j}": f for k, f in _functions(part).items()}
    for name, f in named.items():
        # VTK knows only scalars, and vectors and matrices of up to three rows.
        parts = {name: f}
        if f.ufl_shape not in [(n,) * rank for n in (1, 2, 3) for rank in range(3)]:
            entries = np.ndindex(f.ufl_shape)
            parts = {"_".join(map(str, (name, *at))): f[at] for at in entries}
        for label, part in parts.items():
            V = space_of_shape(mesh, broken.ufl_element(), part.ufl_shape)
            fields.append(fd.Function(V, name=label).interpolate(part))
    on_first_rank(mesh.comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
    plain = path.with_stem(_plain(path.stem))
    fd.VTKFile(str(plain), comm=mesh.comm).write(*fields, time=solution.time)
    mesh.comm.barrier()
    on_first_rank(mesh.comm, lambda: plain.replace(path))


def _plain(name: str) -> str:
    """Return a name for the data files, which VTKFile lists as unescaped ASCII."""
    plain = re.sub(r'[^ -~]|[&<>"]', "_", name)
    return name if plain == name else f"{plain}_{zlib.crc32(os.fsencode(name)):08x}"

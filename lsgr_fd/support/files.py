"""Paths, and files that appear whole or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .parallel import on_first_rank

# Room is tested by writing so many bytes at a time.
_CHUNK = 1 << 20


def as_path(path: Any) -> Path:
    """Return the argument as a Path, or raise `TypeError`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a string or a Path, not {path!r}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Any, comm: MPI.Comm, size: int = 1) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is complete.

    The disk must have room for `size` bytes.
    """
    target = as_path(path).resolve()

    def prepare() -> Path:
        if target.is_dir():
            raise IsADirectoryError(f"`path` is the folder {target}. Name a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".lsgr_fd.{uuid.uuid4().hex}.partial")
        # HDF5 does not survive a failed write, so find out beforehand.
        try:
            with open(scratch, "wb") as file:
                for start in range(0, size, _CHUNK):
                    file.write(bytes(min(_CHUNK, size - start)))
        except OSError as error:
            scratch.unlink(missing_ok=True)
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            message = (
                f"The disk is full, or a quota is: `path` {target} needs up to "
                f"{size:,} bytes. Any earlier file is intact. Free some space, or save "
                "elsewhere."
            )
            raise OSError(error.errno, message) from error
        return scratch

    def commit() -> None:
        with open(scratch, "rb") as file:
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)

    scratch = on_first_rank(comm, prepare)
    try:
        yield scratch
        comm.barrier()
        on_first_rank(comm, commit)
    finally:
        if comm.rank == 0:
            scratch.unlink(missing_ok=True)


@contextmanager
def literal_name(path: Path, comm: MPI.Comm) -> Iterator[str]:
    """Yield a name of the file that PETSc, which expands ${...}, leaves as it is."""
    if "${" not in str(path):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        (alias := Path(folder, "alias.h5")).symlink_to(path.absolute())
        yield comm.bcast(str(alias))
        comm.barrier()

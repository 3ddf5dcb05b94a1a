"""Paths, and files that appear whole or not at all."""

import errno
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .parallel import on_first_rank

# In bytes. Open MPI adds a suffix to a file's name, in a buffer of 256.
_LONGEST_NAME = 200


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
        # HDF5 crashes after a failed write, so reserve room, which macOS cannot.
        try:
            with open(scratch, "wb") as file:
                if sys.platform != "darwin":
                    os.posix_fallocate(file.fileno(), 0, size)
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
    """Yield a name by which PETSc and MPI-IO open this file; collective.

    PETSc expands ${...}, MPICH reads what precedes a colon as a kind of file system,
    and Open MPI aborts on a long name. Such a file is reached by a short, plain link.
    """
    name = os.fsencode(path)
    if len(name) <= _LONGEST_NAME and b"${" not in name and b":" not in name:
        yield str(path)
        return

    def link() -> Path:
        # Beside the file, ranks on other machines see it too.
        beside = path.parent if os.access(path.parent, os.W_OK) else None
        folder = Path(tempfile.mkdtemp(prefix=".lsgr_fd.", dir=beside)).absolute()
        (folder / "link.h5").symlink_to(path.absolute())
        return folder

    folder = on_first_rank(comm, link)
    try:
        with chdir(folder):
            yield "link.h5"
        comm.barrier()
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)

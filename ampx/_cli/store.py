"""The files that ampx writes: results and priors, each whole or not at all."""

import contextlib
import dataclasses
import errno
import os
import secrets
import signal
import stat
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ampx._api.prior import Prior
from ampx._api.result import Posterior, Result
from ampx._cli import read
from ampx._cli.table import CORNER, Layout

FORMAT_VERSION = 1  # It rises if a variable goes or changes its meaning, but not for a new one.
MAT_VARIABLE_BYTES = 2**31  # the most that MATLAB reads from a v5 file


def check_writable(path: Path, suffixes: tuple[str, ...]) -> None:
    """Fail now, and not after the solve, if a file cannot be written."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "it is a folder: give a file name", str(path))
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in {' or '.join(suffixes)}")
    if path.suffix.lower() == ".mat":
        import scipy.io  # noqa: F401
    try:
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise OSError(error.errno, f"cannot be written ({error.strerror})", str(path)) from None


def is_result(path: Path) -> bool:
    """Whether a file is a result of ampx and holds nothing else, so that it may be replaced."""
    if path.suffix.lower() == ".csv":
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return file.read(len(CORNER) + 1) == CORNER + ","
    with read.variables(path, Layout()) as found:
        names = set(found)
    if "format_version" in names and path.suffix.lower() == ".mat":
        import scipy.io

        # `found` has only numbers, and ampx writes no file of v7.3, which SciPy cannot list.
        is_v5 = scipy.io.matlab.matfile_version(path)[0] == 1
        names = {name for name, _, _ in scipy.io.whosmat(path)} if is_v5 else set()
    fields = {field.name for kind in (Result, Posterior) for field in dataclasses.fields(kind)}
    return {"format_version", "status"} <= names <= fields | {"format_version"}


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, and its permissions, only once it is complete."""
    target = path.resolve()
    partial = target.with_name(f".ampx-{secrets.token_hex(6)}.part")
    try:
        old = target.stat() if target.exists() else None
        mode = 0o666 if old is None else 0o600  # Nobody else may open it before it has its own.
        with _removed_at_the_end(partial):
            with open(partial, "xb", opener=lambda name, how: os.open(name, how, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if old is not None:
                _take_permissions(partial, old)
            partial.replace(target)
    except OSError as error:
        reason = error.strerror or str(error)
        raise OSError(error.errno, f"cannot be written ({reason})", str(path)) from None


def _take_permissions(path: Path, old: os.stat_result) -> None:
    # Only root may give a file away, and some file systems have neither owners nor modes.
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, owner, old.st_gid)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def _removed_at_the_end(path: Path) -> Iterator[None]:
    """Remove a file when the block ends, even if a signal such as that of `kill` ends it."""

    def remove_and_die(number: int, _: Any) -> None:
        path.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    names = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")
    fatal = [getattr(signal, name) for name in names if hasattr(signal, name)]
    fatal = [number for number in fatal if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():  # Only it may set handlers.
        fatal = []
    try:
        for number in fatal:
            signal.signal(number, remove_and_die)
        yield
    finally:
        path.unlink(missing_ok=True)
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def save(path: Path, record: Result | Posterior | Prior) -> None:
    """Write each field that is not None under its own name."""
    names = (
        record._fields
        if isinstance(record, Prior)
        else [f.name for f in dataclasses.fields(record)]
    )
    fields: dict[str, Any] = {name: getattr(record, name) for name in names}
    fields = {name: value for name, value in fields.items() if value is not None}
    fields["format_version"] = FORMAT_VERSION
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            import scipy.io

            single = isinstance(record, Prior) or record.status.ndim == 0
            scipy.io.savemat(
                file, fields, do_compression=True, oned_as="row" if single else "column"
            )
        else:
            np.savez_compressed(file, **fields)


def load_prior(path: Path) -> Prior:
    with read.variables(path, Layout()) as found:
        if "status" in found:
            raise ValueError("this is a result, not a prior: write one with --save-prior")
        if not found.keys() & set(Prior._fields):
            raise ValueError("this is not a prior: it holds none of sigma, kappa and slab_std")
        if (
            "format_version" in found
            and (version := found["format_version"]().item()) > FORMAT_VERSION
        ):
            raise ValueError(f"its format version is {version}: it needs a newer ampx")
        return Prior(
            *(np.squeeze(found[name]()) if name in found else None for name in Prior._fields)
        )

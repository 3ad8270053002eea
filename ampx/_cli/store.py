"""The files that ampx writes: results and priors, each whole or not at all."""

import contextlib
import dataclasses
import errno
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ampx._api.prior import Prior
from ampx._api.result import Result
from ampx._cli import read, text

FORMAT_VERSION = 1
MAT_VARIABLE_BYTES = 2**31  # the most that MATLAB reads from a v5 file


def _partial(path: Path) -> Path:
    return path.with_name(f".ampx-{secrets.token_hex(6)}.part")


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
        probe = _partial(path.resolve())
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise OSError(error.errno, f"cannot be written ({error.strerror})", str(path)) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    path = path.resolve()
    partial = _partial(path)
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save(path: Path, record: Result | Prior) -> None:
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

            single = isinstance(record, Prior) or record.x.ndim == 1
            scipy.io.savemat(
                file, fields, do_compression=True, oned_as="row" if single else "column"
            )
        else:
            np.savez_compressed(file, **fields)


def load_prior(path: Path) -> Prior:
    with read.variables(path, text.Layout()) as found:
        if "x" in found and "status" in found:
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

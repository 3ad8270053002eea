"""Arrays from users' files. The content says what a file is, and nothing is unpickled."""

import contextlib
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ampx._base.records import Array
from ampx._cli import text

Variables = dict[str, Callable[[], Array]]  # each is read only if it is asked for
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


def split_name(argument: str) -> tuple[Path, str | None]:
    """FILE or FILE:NAME."""
    path, colon, name = argument.rpartition(":")
    if not colon or Path(argument).exists() or not Path(path).is_file():
        return Path(argument), None
    return Path(path), name


def read_array(argument: str, layout: text.Layout) -> Array:
    path, name = split_name(argument)
    with variables(path, layout) as found:
        if name is None and len(found) == 1:
            (name,) = found
        if name not in found:
            if "" in found:
                raise ValueError(f"its one array has no name: leave out :{name}")
            if not found:
                raise ValueError("it holds no numeric array")
            wanted = "pick one" if name is None else f"it has no numeric array {name!r}; pick one"
            raise ValueError(f"{wanted} of {', '.join(found)}, as in {path}:{next(iter(found))}")
        return found[name]()


@contextlib.contextmanager
def variables(path: Path, layout: text.Layout) -> Iterator[Variables]:
    """The arrays in a file, by name; "" for a format that has no names. Errors name the file."""
    with path.open("rb") as file, contextlib.ExitStack() as stack:
        head = file.read(128)
        try:
            if head.startswith(b"\x93NUMPY"):
                yield {"": lambda: np.load(path, mmap_mode="r", allow_pickle=False)}
            elif head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
                yield _npz(path, stack)
            elif head.startswith(b"MATLAB 7.3"):
                yield _hdf5_mat(path, stack)
            elif head.startswith((b"\x89HDF", b"# Created by Octave")):
                raise ValueError("this is HDF5 or Octave's own format: save it with save -v7")
            elif head.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in head):
                yield _mat(path)
            elif head.startswith(b"\x80") and head[1:2] < b"\x06":
                raise ValueError("this is a pickle, which could run code: save it with numpy.save")
            else:
                raw = head + file.read()
                yield {"": lambda: text.read_table(raw, layout, lambda note: _tell(path, note))}
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # each reader has exceptions of its own for a damaged file
            reason = str(error)
            if "object" in reason.lower() and ("pickle" in reason or "mapped" in reason):
                reason = "it holds Python objects, which ampx never unpickles: save plain numbers"
            elif not isinstance(error, ValueError):
                reason = f"it is damaged or cut short ({reason})"
            raise ValueError(f"{path}: {reason}") from error


def _tell(path: Path, note: str) -> None:
    print(f"{path}: {note}", file=sys.stderr)


def _npz(path: Path, stack: contextlib.ExitStack) -> Variables:
    with zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError("this archive is not an .npz file: save a spreadsheet as CSV")
    arrays = stack.enter_context(np.load(path, allow_pickle=False))
    if {"format", "data", "shape"} <= set(arrays):  # from scipy.sparse.save_npz
        import scipy.sparse

        return {"": lambda: scipy.sparse.load_npz(path)}
    return {name: lambda name=name: arrays[name] for name in arrays}  # type: ignore[misc]


def _mat(path: Path) -> Variables:
    import scipy.io

    def reader(name: str) -> Callable[[], Array]:
        return lambda: scipy.io.loadmat(path, variable_names=[name])[name]

    listed = scipy.io.whosmat(path)
    return {name: reader(name) for name, _, kind in listed if kind.startswith(_MATLAB_NUMBERS)}


def _hdf5_mat(path: Path, stack: contextlib.ExitStack) -> Variables:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "a v7.3 file needs h5py: run pip install h5py, or save it in MATLAB with save -v7"
        ) from None

    def numbers(dataset: Any) -> Array:
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def reader(node: Any) -> Callable[[], Array]:
        def read() -> Array:
            if "MATLAB_sparse" in node.attrs:
                import scipy.sparse

                shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
                parts = (
                    numbers(node["data"]),
                    node["ir"][()].astype(int),
                    node["jc"][()].astype(int),
                )
                return scipy.sparse.csc_array(parts, shape=shape)
            if node.attrs.get("MATLAB_empty", 0):
                raise ValueError(f"{node.name[1:]} is empty")
            return numbers(node).T  # MATLAB stores columns first

        return read

    file = stack.enter_context(h5py.File(path, "r"))
    kinds = {
        name: np.asarray(node.attrs.get("MATLAB_class", ""), str) for name, node in file.items()
    }
    return {
        name: reader(file[name])
        for name, kind in kinds.items()
        if str(kind).startswith(_MATLAB_NUMBERS)
    }

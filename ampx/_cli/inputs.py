"""The arrays of ``ampx solve``: read from the files that its flags name, and fitted together."""

import argparse
from typing import Any

import numpy as np

from ampx._api import check
from ampx._base.records import Array
from ampx._cli import flags, read
from ampx._cli.table import Layout, Said, Table


def matrix(args: argparse.Namespace) -> Table:
    """A, which stays sparse if its file holds it so."""
    table = _read(args, args.A, "A")
    A = table.values
    try:
        check.matrix_shape(A)
    except ValueError as error:
        raise ValueError(f"{args.A}: {error}") from None
    if not np.isfinite(A if isinstance(A, np.ndarray) else A.tocoo().data).all():
        where = ""
        if isinstance(A, np.ndarray):
            *_, row, column = np.argwhere(~np.isfinite(A))[0]
            name = f" ({table.column_names[column]!r})" if table.column_names else ""
            where = f", first in row {row + 1} of column {column + 1}{name}"
        raise ValueError(f"{args.A}: A must be finite, and it holds NaN or infinity{where}")
    return table


def measurements(args: argparse.Namespace, A: Array) -> tuple[Table, Array]:
    """Y with its signals as rows, and masked where it was not measured; and its weights or None."""
    q = A.shape[-2]
    table = _read(args, args.y, "Y", q)
    shape, weights = table.values.shape, _weights(args, q)
    if _in_columns(shape, A.shape, args):
        table = table.transposed()
        weights = weights.T if weights is not None and weights.shape == shape else weights
    y = table.values
    if weights is not None and weights.shape not in ((q,), y.shape):
        by_signal = args.shared_support and weights.shape == (*y.shape[:-2], q)
        if not by_signal:
            raise ValueError(
                f"{args.weights} is {_size(weights.shape)}: --weights needs {q} numbers, "
                f"or {_size(shape)} as in {args.y}"
            )
        weights = weights[..., None, :]  # The channels of a signal have the same weights.
    if args.missing:
        table = table._replace(values=np.ma.masked_array(y, np.isnan(y)))
    return table, weights


def _weights(args: argparse.Namespace, q: int) -> Array:
    if args.weights is None:
        return None
    try:
        weights = _read(args, args.weights, None).values
    except ValueError:  # If its names are in doubt, they are as the flags say of Y's.
        if not {args.header, args.index} & {"Y", "both"}:
            raise
        weights = _read(args, args.weights, "weights").values
    weights = check.real_array(args.weights, weights)
    return weights.reshape(q) if weights.size == q else weights


def _size(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "one number"


def by_atom(args: argparse.Namespace, flag: str, p: int) -> Any:
    """The number, or the content of the file, that a flag such as --rho gives."""
    argument = getattr(args, flag)
    if argument is None:
        return None
    try:
        return float(argument)
    except ValueError:
        if flag != "init" and not read.split_name(argument)[0].exists():
            raise ValueError(
                f"--{flag}: {argument!r} is neither a number nor a file{flags.hint(argument)}"
            ) from None
    array = _read(args, argument, None).values
    return array.reshape(p) if array.size == p else array


def _read(args: argparse.Namespace, argument: str, role: str | None, q: int | None = None) -> Table:
    """The table in a file. --header and --index apply to it if it has a `role`."""

    def said(files: str | None) -> Said:
        if files == "none":
            return Said.NO
        if files is None or role is None:
            return Said.NOTHING
        return Said.YES if files in ("A" if role == "A" else "Y", "both") else Said.OF_ANOTHER

    decimal = {"point": ".", "comma": ",", None: None}[args.decimal]
    missing = args.missing if role == "Y" else None
    layout = Layout(decimal, said(args.header), said(args.index), missing, args.skip_empty, q)
    table = read.read_table(argument, layout)
    array = table.values
    if role != "A" or isinstance(array, np.ndarray):
        array = check.number_array(argument, array)
    if args.dtype and role:
        dtype = np.result_type(args.dtype, np.complex64) if np.iscomplexobj(array) else args.dtype
        array = array.astype(dtype, copy=False)
    return table._replace(values=array)


def _in_columns(shape: tuple[int, ...], A_shape: tuple[int, ...], args: argparse.Namespace) -> bool:
    """Whether the signals of Y are its columns."""
    q, p = A_shape[-2:]
    ways = {"columns": shape[0], "rows": shape[1]} if len(shape) == 2 else {}
    fits = [way for way, length in ways.items() if length == q]
    size = f"{args.y} is {_size(shape)}, and {args.A} is {q} × {p}"
    lengths = [ways[args.signals]] if ways and args.signals else list(ways.values() or shape[-1:])
    if q not in lengths:
        cause = f"each signal needs {q} measurements, one for each row of A"
        if fits:
            cause = f"its signals cannot be {args.signals}"
        if p in lengths:
            cause += "; the atoms must be the columns of A, so A may need a transpose"
        raise ValueError(f"{size}: {cause}")
    if args.signals is None and len(fits) == 2 and q > 1:
        raise ValueError(f"{size}: pass --signals rows or --signals columns")
    return bool(fits) and (args.signals or fits[0]) == "columns"

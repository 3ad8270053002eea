"""Workbooks and the formats of MATLAB, Octave and Matrix Market; and how outputs are written."""

import csv
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from ampx._base import memory
from ampx._cli import export, read, store
from ampx._cli.table import Layout, Table

TABLE = np.array([[1.5, -2.25, 0], [0.125, 4, -6.5]])
FRAME = pd.DataFrame(TABLE, ["s1", "s2"], ["a", "b", "c"])
OCTAVE = """\
# Created by Octave 9.2.0, Mon May 06 10:00:00 2024 GMT <user@host>
# name: Y
# type: matrix
# rows: 2
# columns: 3
 1.5 -2.25 0
 0.125 4 -6.5


# name: note
# type: string
# elements: 1
# length: 5
hello


# name: S
# type: sparse matrix
# nnz: 5
# rows: 2
# columns: 3
1 1 1.5
2 1 0.125
1 2 -2.25
2 2 4
2 3 -6.5


# name: counts
# type: int32 matrix
# ndims: 2
 2 2
  1
  2
  3
  4


# name: Z
# type: complex matrix
# rows: 1
# columns: 2
 (1,2) (3,-4)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(argument, **layout):
    values = read.read_table(argument, Layout(**layout)).values
    return values.toarray() if scipy.sparse.issparse(values) else values


def test_workbooks():
    with pd.ExcelWriter("book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="Run 1", startrow=2, startcol=1)
        FRAME.mask(FRAME.index.to_series() == "s2").to_excel(book, sheet_name="gaps", index=False)
    found = read.read_table("book.xlsx:Run 1", Layout())
    assert_array_equal(found.values, TABLE)
    assert found[1:] == (["s1", "s2"], ["a", "b", "c"])
    assert_array_equal(load("book.xlsx:gaps", missing=True), [TABLE[0], [np.nan] * 3])
    with pytest.raises(ValueError, match="line 3 is empty"):
        load("book.xlsx:gaps")
    with pytest.raises(ValueError, match="pick one of Run 1, gaps"):
        load("book.xlsx")


def test_formats_and_sheets_without_numbers_are_no_part_of_a_workbook():
    book = openpyxl.Workbook()
    for row in TABLE.tolist():
        book.active.append(row)
    book.active["H9"].number_format = "0.00"
    book.create_sheet("Sheet2")
    book.create_sheet("Read me").append(["Measured in May"])
    book.save("book.xlsx")
    assert_array_equal(load("book.xlsx"), TABLE)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market(form):
    scipy.io.mmwrite("A.mtx", form(TABLE), comment="made by a test")
    assert_array_equal(load("A.mtx"), TABLE)
    Path("A.mtx").write_text(Path("A.mtx").read_text().replace("1.5", "1,5"))
    with pytest.raises(ValueError, match=r"A\.mtx: line 4"):
        load("A.mtx")


def test_octave_text():
    Path("data.txt").write_text(OCTAVE)
    assert_array_equal(load("data.txt:Y"), TABLE)
    assert_array_equal(load("data.txt:S"), TABLE)
    assert_array_equal(load("data.txt:counts"), [[1, 3], [2, 4]])
    assert_array_equal(load("data.txt:Z"), [[1 + 2j, 3 - 4j]])
    Path("cut.txt").write_text(OCTAVE[: OCTAVE.index(" 0.125")])
    with pytest.raises(ValueError, match="cut short"):
        load("cut.txt")


def test_fields_of_structs():
    scipy.io.savemat("v5.mat", {"data": {"Y": TABLE, "note": "hello", "more": {"Y": -TABLE}}})
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        for name, array in ("data/Y", TABLE), ("data/more/Y", -TABLE):
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
        for name in "data", "data/more":
            file[name].attrs["MATLAB_class"] = np.bytes_("struct")
    with open("v73.mat", "r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file")  # as MATLAB 7.4 heads such a file
    for name in "v5.mat", "v73.mat":
        assert_array_equal(load(f"{name}:data.Y"), TABLE)
        assert_array_equal(load(f"{name}:data.more.Y"), -TABLE)
        with pytest.raises(ValueError, match=r"pick one of data\.Y, data\.more\.Y"):
            load(f"{name}:data")


def test_a_table_too_large_for_memory_is_named(monkeypatch):
    with open("large.csv", "wb") as file:
        file.write(b"1.5,2.5\n" * 100)
        file.truncate(10**8)
    monkeypatch.setattr(memory, "free_host_bytes", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"large\.csv: it does not fit in memory.*\.npy"):
        load("large.csv")


def test_names_stay_text_in_a_spreadsheet():
    risky = ["=1+1", "+A1", "-x", "@SUM(A1)", "007", "1E5", "SEPT2", "3/4", "2024-01-05", "TRUE"]
    safe = ["s1", "1A", "µ, dry", "400", "marble"]
    names = risky + safe
    export.save_csv(Path("x.csv"), Table(np.eye(len(names)), names, names))
    assert Path("x.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open("x.csv", encoding="utf-8-sig", newline="") as file:
        heading, *rows = csv.reader(file)
    assert heading[1:] == [row[0] for row in rows] == ["'" + name for name in risky] + safe
    assert_array_equal(load("x.csv"), np.eye(len(names)))


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_an_output_keeps_the_permissions_of_the_file_it_replaces(mode):
    Path("out").write_bytes(b"old")
    os.chmod("out", mode)
    with store.replacing(Path("out")) as file:
        file.write(b"new")
    assert (Path("out").read_bytes(), stat.S_IMODE(os.stat("out").st_mode)) == (b"new", mode)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_terminated_run_leaves_no_part_file(number):
    Path("out").write_bytes(b"old")
    code = f"""if True:
        import pathlib, signal
        from ampx._cli import store
        signal.signal({number:d}, signal.SIG_DFL)
        with store.replacing(pathlib.Path("out")) as file:
            signal.raise_signal({number:d})
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == -number
    assert (os.listdir(), Path("out").read_bytes()) == (["out"], b"old")

"""Flags that several commands have."""

import argparse
from typing import Any

from ampx._api.backend import INSTALL
from ampx._api.check import ENGINES


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def add_where(parser: Any) -> None:
    parser.add_argument(
        "--backend",
        choices=INSTALL,
        help="the array library that does the work (default: AMPX_BACKEND, or else numpy)",
    )
    parser.add_argument(
        "--engine",
        choices=ENGINES,
        default="auto",
        help="kernel is compiled code for a CPU, and portable runs on any backend; "
        "auto (the default) takes the kernel where it can",
    )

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
    parser.add_argument("--backend", choices=INSTALL, help="default: AMPX_BACKEND, else numpy")
    parser.add_argument("--engine", choices=ENGINES, default="auto")

"""A table of figures beside their targets."""

from collections.abc import Iterable
from typing import NamedTuple

from posterior import Row

__all__ = ["Row", "Skipped", "report"]


class Skipped(NamedTuple):
    """Stands for the rows that need a file which was not given."""

    name: str
    flag: str

    def missed(self) -> bool:
        return False

    def __str__(self) -> str:
        return f"| {self.name} | SKIPPED: needs {self.flag} | |"


def report(rows: Iterable[Row | Skipped]) -> int:
    """Print each row as it comes, and return an exit status: 1 if a target was missed."""
    missed = False
    print("| Figure | Measured | Target |\n|---|---|---|")
    for row in rows:
        print(row, flush=True)
        missed |= row.missed()
    return int(missed)

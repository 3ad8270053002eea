"""All that the method for images knows of where it runs."""

from collections.abc import Callable
from typing import Any, Protocol

from ampx._base.records import Array, Namespace


class Loops(Protocol):
    """What the array API leaves out. A record is a nested tuple of arrays."""

    xp: Namespace

    def repeat(self, step: Callable[[Any, Any], Any], value: Any, times: Any) -> Any:
        """``value = step(i, value)`` for each i below `times`. Both integers may be traced."""

    def map(self, function: Callable[..., Any], tiles: Array, *others: Array) -> Any:
        """A function of rows, applied to as many rows at a time as suits the device."""

    def add_at(self, places: Array, values: Array, size: int) -> Array:
        """A vector of zeros, to which each value is added at its place."""

    def advance(self, share: float) -> None:
        """Report that this share of the work on the present images is done."""


def emptied(state: list[Any]) -> list[Any]:
    """The entries of a loop's state, which lets go of them: each is freed as it is replaced."""
    entries = state.copy()
    state.clear()
    return entries

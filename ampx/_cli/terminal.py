"""What the commands say while the user waits."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ampx._api.backend import requested


def shows_progress() -> bool:
    """Whether to draw progress bars, which would only clutter a file or a pipe."""
    return sys.stderr.isatty()


def tell_of_jax(backend: str | None, engine: str) -> None:
    """Say that the user has to wait for XLA. The kernel speaks for itself when it compiles."""
    if engine == "portable" and requested(backend) == "jax":
        message = "ampx: compiling with JAX, which it does in every run; this can take a minute"
        print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show a warning as one line, without the place in ampx's source that it comes from."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"ampx: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield

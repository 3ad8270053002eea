"""What the commands say while the user waits."""

import sys

from ampx._api.backend import requested


def shows_progress() -> bool:
    """Whether to draw progress bars, which would only clutter a file or a pipe."""
    return sys.stderr.isatty()


def tell_of_jax(backend: str | None, engine: str) -> None:
    """Say that the user has to wait for XLA. The kernel speaks for itself when it compiles."""
    if engine == "portable" and requested(backend) == "jax":
        message = "ampx: compiling with JAX, which it does in every run; this can take a minute"
        print(message, file=sys.stderr, flush=True)

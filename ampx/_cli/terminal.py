"""What the commands say while the user waits."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from ampx._api.backend import requested


def shows_progress() -> bool:
    """Whether to draw progress bars, which would only clutter a file or a pipe."""
    return sys.stderr.isatty()


@contextlib.contextmanager
def telling_of_compilation(backend: str | None, engine: str) -> Iterator[None]:
    """Say so, once, if the work inside the block has to wait for a compiler."""
    if engine == "portable":
        if requested(backend) == "jax":
            _say("compiling with JAX, which it does in every run; this can take a minute")
        yield
        return

    from numba.core import event

    class Listener(event.Listener):
        told = False

        def on_start(self, started: Any) -> None:
            # Numba sends this event only for a function that its cache does not hold.
            ours = started.data["dispatcher"].py_func.__module__.startswith("ampx.")
            if ours and not self.told:
                self.told = True
                _say("compiling for this CPU, which can take a minute; later runs reuse the result")

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _say(message: str) -> None:
    # A progress bar may have left the cursor in the middle of its line.
    print("\n" * shows_progress() + f"ampx: {message}", file=sys.stderr, flush=True)

"""One line for whoever is watching, when a call has to wait for the compiler."""

import contextlib
import os
import sys
import threading

QUIET_VARIABLE = "AMPX_QUIET"
NOTEBOOKS = "ipykernel", "marimo"  # the packages whose streams stand in for stderr in a cell
MESSAGE = (
    "ampx: compiling for this CPU, which can take half a minute; later runs reuse the result "
    f"({QUIET_VARIABLE}=1 hides this line)"
)

_thread = threading.local()
_told: object = object()


def begin(call: object) -> None:
    """Name the call for which this thread now works, by any object that its threads share."""
    _thread.call = call


def compiling() -> None:
    """Say so on a terminal or in a notebook, once for a call. Logs and pipes get nothing."""
    global _told
    call = getattr(_thread, "call", None)
    if call is _told or os.environ.get(QUIET_VARIABLE, "").strip() not in ("", "0"):
        return
    _told = call
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr may be None, or closed
        if type(sys.stderr).__module__.startswith(NOTEBOOKS) or sys.stderr.isatty():
            print(MESSAGE, file=sys.stderr, flush=True)

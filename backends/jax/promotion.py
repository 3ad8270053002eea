"""ampx's own arithmetic under a program that has set JAX to be strict."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Broadcast between ranks, and mix real with complex, as the array API says that arrays do.

    The mathematics is written against that standard. JAX traces the rules for ``vmap`` and for
    derivatives after the call has returned, so each of those needs this context of its own.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield

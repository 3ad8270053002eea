"""`vmap` over the axes of an explicit mesh. The programs are compiled and read, not run."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import ampx

EXPLICIT, AUTO = AxisType.Explicit, AxisType.Auto


@pytest.mark.parametrize(
    ("shape", "kinds", "depth", "share"),
    [
        ((4,), (EXPLICIT,), 0, 6),
        ((4,), (EXPLICIT,), 1, 6),
        ((4,), (EXPLICIT,), 2, 6),
        ((2, 2), (EXPLICIT, EXPLICIT), 1, 12),
        ((2, 2), (EXPLICIT, AUTO), 1, 6),
    ],
)
def test_each_device_solves_its_share_under_vmap(shape, kinds, depth, share):
    def solve(y):
        return ampx.solve(np.eye(6, 9, dtype=y.dtype), y, rho=1, method="paper", engine="kernel").x

    for _ in range(depth):
        solve = jax.vmap(solve)
    mesh = jax.make_mesh(shape, ("batch", "other")[: len(shape)], kinds)
    y = jax.device_put(np.ones((12, 2, 6), np.float32), jax.NamedSharding(mesh, jax.P("batch")))
    program = jax.jit(solve).lower(y).compile().as_text()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", program)
    assert re.findall(r"= \(f32\[(\d+),.*custom-call", program) == [str(share)]

"""PyTorch, through array-api-compat. Tensors on a CPU reach the kernel without a copy."""

from typing import Any

import array_api_compat.torch as xp
import torch

from ampx._base.matrix import Prepared
from ampx._base.records import Array, Options, Signals

from .array_api import ArrayApiBackend, device_chunk_size


class TorchBackend(ArrayApiBackend):
    def probes(self) -> list[tuple[str, Array]]:
        names = ["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count()))]
        names += ["mps"] * torch.backends.mps.is_available()
        return [(name, torch.zeros(1, device=name)) for name in names]

    def put(self, array: Array) -> Array:
        _refuse_gradients(array)
        return super().put(array)

    def get(self, array: Array) -> Array:
        _refuse_gradients(array)
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)

    def extremes(self, array: Array) -> tuple[float, float] | None:
        return super().extremes(array.detach())

    def on_host(self) -> bool:
        return bool(self.device.type == "cpu")

    def widest_float(self) -> str:
        return "float32" if self.device.type == "mps" else "float64"

    def chunk_size(self, matrix: Prepared, signals: Signals, options: Options) -> int:
        if self.device.type != "cuda":
            return super().chunk_size(matrix, signals, options)
        return device_chunk_size(torch.cuda.mem_get_info(self.device)[0], matrix, signals, options)


def _refuse_gradients(array: Any) -> None:
    if getattr(array, "requires_grad", False) and torch.is_grad_enabled():
        raise TypeError(
            "a tensor requires a gradient, and ampx is differentiable only in JAX: "
            "pass tensor.detach(), or solve under torch.no_grad()"
        )


def create(array: Array) -> TorchBackend:
    return TorchBackend("torch", xp, torch.get_default_device() if array is None else array.device)

"""Pickles name the module of each class. The names that releases have written still resolve."""

import sys
import types

from ampx._api.prior import Prior
from ampx._api.result import Result
from ampx._base.matrix import Prepared, Spectrum
from ampx._base.status import Status

FORMER_HOMES: dict[str, tuple[type, ...]] = {
    "ampx._matrix": (Prepared, Spectrum),
    "ampx._prior": (Prior,),
    "ampx._result": (Result, Status),
}


def register() -> None:
    for name, classes in FORMER_HOMES.items():
        module = sys.modules[name] = types.ModuleType(name)
        vars(module).update({kind.__name__: kind for kind in classes})

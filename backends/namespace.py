"""An array namespace in which a backend has replaced a few functions."""

from types import ModuleType
from typing import Any

from ampx._base.records import Namespace


def amended(namespace: ModuleType, **replacements: Any) -> Namespace:
    """A copy of the namespace with these attributes. The original, which others use, is kept."""
    copy = ModuleType(namespace.__name__)
    vars(copy).update(vars(namespace), **replacements)
    return copy

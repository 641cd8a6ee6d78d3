"""PyMC, PyTensor and ArviZ take seconds to import, and an estimate needs none of them. Each waits for its first use."""

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeAlias


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") and attribute != "__version__":
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


az: Any = _Module("arviz")
pm: Any = _Module("pymc")
pt: Any = _Module("pytensor.tensor")
pytensor: Any = _Module("pytensor")

# For annotations alone. PyTensor gives a type checker no more than this.
TensorVariable: TypeAlias = Any


def is_tensor(value: Any) -> bool:
    return "pytensor" in sys.modules and isinstance(value, pt.TensorVariable)


def on_first_use(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's ``__getattr__`` and ``__dir__``, for the names of its module ``_public``."""

    def attribute(name: str) -> Any:
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}._public"), name)

    return attribute, lambda: attribute("__all__")

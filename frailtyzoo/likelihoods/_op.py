"""The one PyTensor Op: a kernel that returns a log likelihood and its gradients together."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from frailtyzoo._compat import DifferentiableOp


class KernelOp(DifferentiableOp):
    """Wrap ``kernel(*parameters, *data) -> (value[1], *gradients, *extras)``.

    The first `parameters` inputs are differentiated. Every input and output is an array, so that a kernel is
    compiled once, whichever back end calls it.
    """

    __props__ = ("kernel", "parameters", "extras")

    def __init__(self, kernel: Callable[..., Any], parameters: int, extras: int = 0) -> None:
        self.kernel, self.parameters, self.extras = kernel, parameters, extras

    def __str__(self) -> str:
        return self.kernel.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        # By name: numba would pickle the kernel's code, and a worker process would compile it again.
        return _by_name, (self.kernel.__module__, self.kernel.__name__, self.parameters, self.extras)

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor_variable(np.array(x, order="C") if isinstance(x, np.ndarray) else x) for x in inputs]
        tensors[: self.parameters] = [x.astype("float64") for x in tensors[: self.parameters]]
        gradients = [x.type() for x in tensors[: self.parameters]]
        extras = [pt.dvector() for _ in range(self.extras)]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=(1,)), *gradients, *extras])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = self.kernel(*map(np.ascontiguousarray, inputs))
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = result

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[position < self.parameters] * len(node.outputs) for position in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradients = [grad_not_implemented(self, i, inputs[i], "second derivatives") for i in range(self.parameters)]
        else:
            gradients = [cotangents[0][0] * gradient for gradient in outputs[1 : 1 + self.parameters]]
        return gradients + [DisconnectedType()() for _ in inputs[self.parameters :]]

    def value(self, *inputs: Any) -> Any:
        return self(*inputs)[0][0]


def _by_name(module: str, name: str, parameters: int, extras: int) -> KernelOp:
    import importlib

    return KernelOp(getattr(importlib.import_module(module), name), parameters, extras)


@functools.cache
def _source_digest() -> str:
    package = Path(__file__).parent.parent
    files = sorted([*package.glob("likelihoods/*.py"), *package.glob("bases/*.py"), package / "_jit.py"])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@register_funcify_and_cache_key(KernelOp)
def _on_numba_back_end(op: KernelOp, node: Any, **_: Any) -> tuple[Any, str]:
    names = [f"x{position}" for position in range(len(node.inputs))]
    # Copies are contiguous and writable, the only types for which the kernel is already compiled.
    source = f"def call({', '.join(names)}): return kernel({', '.join(f'{name}.copy()' for name in names)})"
    function = compile_numba_function_src(source, "call", {**globals(), "kernel": op.kernel})
    return numba_njit(function), hashlib.sha256(f"{op}{_source_digest()}".encode()).hexdigest()

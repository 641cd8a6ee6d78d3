"""The one PyTensor Op: a function of some vectors that returns a log likelihood and its gradients together.

The graph knows the function only by a number, which is one more input. So all models of one shape share one compiled
graph, whatever their data and parts.
"""

import secrets
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from frailtyzoo._backend._compat import with_pullback
from frailtyzoo._backend._jit import Array

Function = Callable[..., tuple[Any, ...]]


class Ticket:
    """A function's number, valid for as long as the ticket lives, in this process or in one that it is sent to."""

    def __init__(self, function: Function, number: int | None = None) -> None:
        self.function = function
        self.number = secrets.randbits(62) if number is None else number
        # A copy made in this process keeps the original alive.
        self._original = _TICKETS.setdefault(self.number, self)
        if self._original is self:
            del self._original

    def __reduce__(self) -> tuple[Any, ...]:
        return Ticket, (self.function, self.number)


_TICKETS: weakref.WeakValueDictionary[int, Ticket] = weakref.WeakValueDictionary()


def call(number: Array, *vectors: Array) -> tuple[Array, ...]:
    with np.errstate(all="ignore"):
        value, *gradients = _TICKETS[number[0]].function(*map(np.array, vectors))
    return np.array([value]), *gradients


@with_pullback
class LikelihoodOp(Op):
    __props__ = ("vectors",)

    def __init__(self, vectors: int, ticket: Ticket) -> None:
        self.vectors = vectors
        self.ticket = ticket

    def make_node(self, number: TensorVariable, *vectors: TensorVariable) -> Apply:
        return Apply(self, [number, *vectors], [pt.tensor(dtype="float64", shape=(1,)), *(x.type() for x in vectors)])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        for cell, result in zip(outputs, call(*inputs), strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position > 0] * len(node.outputs) for position in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], cotangents: Sequence[TensorVariable]
    ) -> list[TensorVariable]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradients = [grad_not_implemented(self, i, inputs[i], "second derivatives") for i in range(1, len(inputs))]
        else:
            gradients = [cotangents[0][0] * gradient for gradient in outputs[1:]]
        return [DisconnectedType()(), *gradients]


def log_likelihood(function: Function, *vectors: TensorVariable | Array) -> TensorVariable:
    """``function(*vectors)`` gives a number, and then its gradient by each vector."""
    ticket = Ticket(function)
    number = pt.as_tensor_variable(np.array([ticket.number], dtype=np.int64))
    tensors = [pt.as_tensor_variable(vector).astype("float64") for vector in vectors]
    return LikelihoodOp(len(tensors), ticket)(number, *tensors)[0][0]


def _call_contiguous(number: Array, *vectors: Array) -> tuple[Array, ...]:
    return tuple(np.array(result, dtype=np.float64) for result in call(number, *vectors))


@register_funcify_and_cache_key(LikelihoodOp)
def _on_numba_back_end(op: LikelihoodOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    """The compiled graph takes Python's lock for the call, and the kernels inside it release that again."""
    inputs = ", ".join(f"x{position}" for position in range(op.vectors + 1))
    outputs = [f"y{position}" for position in range(op.vectors + 1)]
    types = ", ".join(f"{name}='float64[::1]'" for name in outputs)
    source = (
        f"def likelihood({inputs}):\n"
        f"    with numba.objmode({types}):\n"
        f"        {', '.join(outputs)} = _call_contiguous({inputs})\n"
        f"    return {', '.join(outputs)}\n"
    )
    scope = {"numba": numba, "_call_contiguous": _call_contiguous, "__name__": __name__}
    return numba_njit(compile_numba_function_src(source, "likelihood", scope)), f"frailtyzoo_likelihood_{op.vectors}"

"""From a PyTensor graph to a `Tape`.

A tensor is either known, and then a NumPy array, or it is the array of its entries' addresses. So slices, reshapes and
joins are done once, on addresses, and cost nothing when the tape runs.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from frailtyzoo._backend import _tape
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._tape import Block, Call, Tape
from frailtyzoo.likelihoods._op import LikelihoodOp

# Beyond so many edges, compiled vector code and BLAS repay the wait for them.
_MOST_EDGES = 150_000
_FEWEST_REPEATS = 100
# Ops go by their names, because the two versions of PyTensor have different ones, in different modules.
_UNCHANGED = {"ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "TransformedValue"}
_REARRANGING = {
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "Alloc",
    "DimShuffle",
    "ExtractDiag",
    "Repeat",
    "Reshape",
    "Split",
    "Subtensor",
}
_OPERATIONS = {
    "Exp": _tape.EXP,
    "Expm1": _tape.EXPM1,
    "Log": _tape.LOG,
    "Log1p": _tape.LOG1P,
    "Sqrt": _tape.ROOT,
    "Softplus": _tape.SOFTPLUS,
    "Sigmoid": _tape.EXPIT,
    "GammaLn": _tape.LOG_GAMMA,
    "LT": _tape.LESS,
    "LE": _tape.AT_MOST,
    "EQ": _tape.EQUAL,
}


class NotForTape(Exception):
    """The graph is too large, or holds an Op that a tape lacks."""


@dataclass(frozen=True)
class Unknown:
    addresses: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.addresses)


Tensor = Unknown | Array


class _Recorder:
    """Arithmetic on tensors, which broadcasts as NumPy's does. What was recorded once is not recorded again."""

    def __init__(self, checks: bool) -> None:
        self.checks = checks
        self.pieces: list[Array] = []
        self.size = 0
        self.blocks: list[Block] = []
        self.calls: dict[int, Call] = {}
        self.shared: list[tuple[slice, Callable[[], Array]]] = []
        self._edges = 0
        self._recorded: dict[tuple[Any, ...], int] = {}

    def reserve(self, contents: Array) -> int:
        self.pieces.append(np.ravel(contents).astype(float))
        self.size += np.size(contents)
        return self.size - np.size(contents)

    def input(self, shape: tuple[int, ...]) -> tuple[slice, Unknown]:
        first = self.reserve(np.zeros(shape))
        return slice(first, self.size), Unknown(np.arange(first, self.size).reshape(shape))

    def addresses(self, tensor: Tensor) -> Array:
        if isinstance(tensor, Unknown):
            return np.asarray(tensor.addresses)
        values = np.asarray(tensor, dtype=float)
        key = (values.tobytes(),)
        if key not in self._recorded:
            self._recorded[key] = self.reserve(values)
        return np.asarray(self._recorded[key] + np.arange(values.size).reshape(values.shape))

    def block(
        self, operation: int, operands: Array, slopes: Array | float = 0.0, start: Array | float = 0.0
    ) -> Unknown:
        """`operands` has the shape of the result behind its first axis."""
        self._edges += operands.size
        if self._edges > _MOST_EDGES:
            raise NotForTape("size")
        shape = operands.shape[1:]
        count = int(np.prod(shape))
        slopes = np.broadcast_to(slopes, operands.shape).reshape(len(operands), count).astype(float)
        start = np.broadcast_to(start, shape).astype(float)
        key = (operation, count, operands.tobytes(), slopes.tobytes(), start.tobytes())
        if key not in self._recorded or operation == _tape.CALL:
            self._recorded[key] = self.reserve(start)
            self.blocks.append(Block(operation, self._recorded[key], operands.reshape(slopes.shape), slopes))
        return Unknown(np.asarray(self._recorded[key] + np.arange(count).reshape(shape)))

    def entrywise(
        self, operation: int, operands: Array, slopes: Array | float = 0.0, start: Array | float = 0.0
    ) -> Unknown:
        """A block that computes equal entries once. Many clusters have the same prior spread, for instance."""
        if not _FEWEST_REPEATS <= operands[0].size <= _MOST_EDGES:
            return self.block(operation, operands, slopes, start)
        shape = operands.shape[1:]
        slopes = np.broadcast_to(slopes, operands.shape).reshape(len(operands), -1)
        operands = operands.reshape(slopes.shape)
        start = np.broadcast_to(start, shape).ravel()
        entries = np.ascontiguousarray(np.vstack([operands, slopes, start]).T, dtype=float)
        as_bytes = entries.view(f"V{entries[0].nbytes}").ravel()
        first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)[1:]
        if 2 * len(first) > len(start):
            first = inverse = np.arange(len(start))
        distinct = self.block(operation, operands[:, first], slopes[:, first], start[first])
        return Unknown(distinct.addresses[inverse].reshape(shape))

    def apply(self, operation: int, *tensors: Tensor) -> Unknown:
        return self.entrywise(operation, np.stack(np.broadcast_arrays(*map(self.addresses, tensors))))

    def combine(self, *terms: tuple[Array | float, Tensor]) -> Tensor:
        """Σ factor × tensor, for known factors."""
        shape = np.broadcast_shapes(*(np.shape(part) for term in terms for part in term))
        start = sum((factor * np.asarray(own, dtype=float) for factor, own in terms if _known(own)), np.zeros(shape))
        unknown = [(factor, own.addresses) for factor, own in terms if isinstance(own, Unknown)]
        if not unknown:
            return np.asarray(start)
        slopes = np.stack([np.broadcast_to(factor, shape) for factor, _ in unknown])
        operands = np.stack([np.broadcast_to(addresses, shape) for _, addresses in unknown])
        if len(unknown) == 1 and (slopes == 1).all() and not start.any():
            return Unknown(np.asarray(operands[0]))
        return self.entrywise(_tape.LINEAR, operands, slopes, start)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        if not isinstance(a, Unknown):
            return self.combine((a, b))
        return self.apply(_tape.TIMES, a, b) if isinstance(b, Unknown) else self.combine((b, a))

    def over(self, a: Tensor, b: Tensor) -> Tensor:
        return self.apply(_tape.OVER, a, b) if isinstance(b, Unknown) else self.combine((np.divide(1.0, b), a))

    def power(self, a: Tensor, b: Tensor) -> Tensor:
        if isinstance(b, Unknown) or np.size(b) != 1 or b.item() not in (2, 4, 8):
            return self.apply(_tape.POWER, a, b)
        square = self.times(a, a)
        return square if b.item() == 2 else self.power(square, b // 2)

    def switch(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
        if isinstance(condition, Unknown):
            return self.apply(_tape.SWITCH, a, b, condition)
        return Unknown(np.where(condition, self.addresses(a), self.addresses(b)))

    def less(self, a: Tensor, b: Tensor) -> Tensor:
        return self.apply(_tape.LESS, a, b)

    def negation(self, a: Tensor) -> Tensor:
        return self.apply(_tape.EQUAL, a, np.zeros(()))

    def sum(self, a: Tensor, axes: Sequence[int] | None) -> Tensor:
        axes = tuple(range(len(a.shape)) if axes is None else axes)
        operands = np.moveaxis(self.addresses(a), axes, tuple(range(len(axes))))
        width = int(np.prod(operands.shape[: len(axes)]))
        return self.block(_tape.LINEAR, operands.reshape(width, *operands.shape[len(axes) :]), 1.0)

    def dot(self, a: Tensor, b: Tensor, rows: bool, columns: bool) -> Tensor:
        """`rows` and `columns` say whether a and b are matrices, or stacks of them."""
        a = _indexed(a, (..., None) if columns else (...,))
        b = _indexed(b, (..., None, slice(None), slice(None)) if rows and columns else (...,))
        if np.prod(np.broadcast_shapes(a.shape, b.shape)) > _MOST_EDGES:
            raise NotForTape("size")
        return self.sum(self.times(a, b), [-2 if columns else -1])


def _known(tensor: Any) -> bool:
    return not isinstance(tensor, Unknown)


def _indexed(tensor: Tensor, index: tuple[Any, ...]) -> Tensor:
    return Unknown(tensor.addresses[index]) if isinstance(tensor, Unknown) else tensor[index]


def _elementwise(tape: _Recorder, name: str, node: Apply, inputs: list[Tensor]) -> Tensor:
    a = inputs[0]
    b = inputs[-1]
    dtype = node.outputs[0].type.dtype
    zero = np.zeros(())
    match name:
        case _ if name in _OPERATIONS:
            return tape.apply(_OPERATIONS[name], *inputs)
        case "Identity":
            return a
        case "Cast" if np.can_cast(node.inputs[0].type.dtype, dtype):
            return a
        case "Second":
            return Unknown(np.broadcast_arrays(np.empty(a.shape), tape.addresses(b))[1])
        case "Add":
            return tape.combine(*((1.0, term) for term in inputs))
        case "Sub":
            return tape.combine((1.0, a), (-1.0, b))
        case "Neg":
            return tape.combine((-1.0, a))
        case "Mul":
            return functools.reduce(tape.times, inputs)
        case "TrueDiv":
            return tape.over(a, b)
        case "Reciprocal":
            return tape.over(np.ones(()), a)
        case "Sqr":
            return tape.times(a, a)
        case "Pow":
            return tape.power(a, b)
        case "Switch":
            return tape.switch(*inputs)
        case "Abs":
            return tape.switch(tape.less(a, zero), tape.combine((-1.0, a)), a)
        case "Maximum" | "ScalarMaximum" if len(inputs) == 2:
            return tape.switch(tape.less(a, b), b, a)
        case "Minimum" | "ScalarMinimum" if len(inputs) == 2:
            return tape.switch(tape.less(b, a), b, a)
        case "Clip":
            return tape.switch(tape.less(a, inputs[1]), inputs[1], tape.switch(tape.less(b, a), b, a))
        case "GT":
            return tape.less(b, a)
        case "GE":
            return tape.apply(_tape.AT_MOST, b, a)
        case "NEQ":
            return tape.negation(tape.apply(_tape.EQUAL, a, b))
        case "Invert" if dtype == "bool":
            return tape.negation(a)
        case "AND" if dtype == "bool":
            return functools.reduce(tape.times, inputs)
        case "OR" if dtype == "bool":
            return tape.less(zero, tape.combine(*((1.0, term) for term in inputs)))
    raise NotForTape(name)


def _perform(node: Apply, inputs: list[Any]) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, inputs, cells)
    except NotImplementedError as error:
        raise NotForTape(str(node.op)) from error
    return [cell[0] for cell in cells]


def _likelihood(tape: _Recorder, op: LikelihoodOp, vectors: list[Tensor]) -> list[Tensor | None]:
    arguments = tuple(map(tape.addresses, vectors))
    value = tape.block(_tape.CALL, np.concatenate(arguments)[:, None])
    tape.calls[value.addresses.item()] = Call(op.ticket.function, arguments)
    return [value, *[None] * len(vectors)]


def _node(tape: _Recorder, node: Apply, inputs: list[Any]) -> Sequence[Tensor | None]:
    op = node.op
    core = getattr(op, "core_op", op)
    name = type(core).__name__
    if isinstance(op, OpFromGraph):
        return _graph(tape, dict(zip(op.inner_inputs, inputs, strict=True)), op.inner_outputs)
    if isinstance(op, LikelihoodOp):
        return _likelihood(tape, op, inputs[1:])
    if all(map(_known, inputs)):
        return _perform(node, inputs)
    first = inputs[0]
    rest = inputs[1:]
    if name in ("Dot", "Matmul"):
        return [tape.dot(first, rest[0], len(first.shape) > 1, len(rest[0].shape) > 1)]
    if core is not op:
        raise NotForTape(str(op))
    match name:
        case "Elemwise":
            return [_elementwise(tape, type(op.scalar_op).__name__, node, inputs)]
        case _ if name in _UNCHANGED:
            return inputs[: len(node.outputs)]
        case "Shape" | "Shape_i":
            return _perform(node, [np.asarray(first.addresses)])
        case _ if name in _REARRANGING and all(map(_known, rest)):
            return [Unknown(np.asarray(own)) for own in _perform(node, [np.asarray(first.addresses), *rest])]
        case "Subtensor" if len(first.shape) == 1 and len(rest) == 1 and not node.outputs[0].type.ndim:
            places = np.arange(first.shape[0])
            wanted = tape.switch(tape.less(rest[0], np.zeros(())), places - len(places), places)
            return [tape.sum(tape.switch(tape.apply(_tape.EQUAL, rest[0], wanted), first, np.zeros(())), None)]
        case "MakeVector":
            return [Unknown(np.stack(list(map(tape.addresses, inputs))))]
        case "Join" if hasattr(op, "axis"):
            return [Unknown(np.concatenate(list(map(tape.addresses, inputs)), op.axis))]
        case "Join" if _known(first):
            return [Unknown(np.concatenate(list(map(tape.addresses, rest)), int(first)))]
        case "Sum":
            return [tape.sum(first, op.axis)]
        case "All":
            return [tape.negation(tape.sum(tape.negation(first), op.axis))]
        case "DisconnectedGrad" | "ZeroGrad":
            return [tape.apply(_tape.HELD, first)]
        case "CheckParameterValue" if not tape.checks:
            return [first]
        case "CheckParameterValue":
            # As in PyMC's own samplers, a parameter out of its range has no density.
            return [tape.switch(functools.reduce(tape.times, rest), first, np.array(-np.inf))]
        case "Assert" | "CheckAndRaise" if all(_known(condition) and condition for condition in rest):
            return [first]
        case "SearchsortedOp" if op.side == "left" and len(rest) == 1 and _known(first):
            table = tape.addresses(first)
            return [tape.apply(_tape.RANK, rest[0], Unknown(table[0]), Unknown(table[-1]))]
    raise NotForTape(str(op))


def _graph(tape: _Recorder, found: dict[Variable, Any], outputs: Sequence[Variable]) -> list[Tensor]:
    def tensor(variable: Variable) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if isinstance(variable, SharedVariable) and variable not in found:
            shape: tuple[Any, ...] = getattr(variable.type, "shape", (None,))
            if None in shape:
                raise NotForTape("data whose shape may change")
            where, found[variable] = tape.input(shape)
            tape.shared.append((where, functools.partial(variable.get_value, borrow=True)))
        if found.get(variable) is None:
            raise NotForTape(str(variable))
        return found[variable]

    for node in toposort(outputs, blockers=list(found)):
        found |= zip(node.outputs, _node(tape, node, list(map(tensor, node.inputs))), strict=True)
    return list(map(tensor, outputs))


def record(
    variables: Mapping[Variable, tuple[int, ...]],
    others: Mapping[Variable, tuple[int, ...]],
    outputs: Sequence[Variable],
    checks: bool = True,
) -> Tape:
    """The `outputs` as a function of one vector that holds the `variables`, and of the `others`; each has its shape.

    `checks` is a model's ``check_bounds``.
    """
    tape = _Recorder(checks)
    inputs = {variable: tape.input(shape) for variable, shape in {**variables, **others}.items()}
    with np.errstate(all="ignore"):
        results = _graph(tape, {variable: unknown for variable, (_, unknown) in inputs.items()}, outputs)
    addresses = list(map(tape.addresses, results))
    return Tape(
        tape.blocks,
        tape.calls,
        np.concatenate(tape.pieces),
        sum(inputs[variable][1].addresses.size for variable in variables),
        [inputs[variable][0] for variable in others],
        tape.shared,
        addresses,
    )

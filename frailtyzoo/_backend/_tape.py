"""A list of arithmetic steps on one array of numbers, and the kernels that run it forwards and backwards.

The priors of a model are a few thousand such steps. PyTensor would compile a module for each kind of node, for every
new shape of model; a tape needs only these two kernels, whatever the model.

A *block* applies one operation `count` times, to `width` operands each. Operand j of result i is *edge*
``first + j * count + i``. Going forwards leaves on each edge the derivative of its result by its operand, so that the
chain rule is one loop over the edges.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, kernel

# LINEAR adds its operands, times fixed slopes, to what its results hold. CALL is a Python function.
LINEAR, TIMES, OVER, POWER, EXP, EXPM1, LOG, LOG1P, ROOT, SOFTPLUS, EXPIT, LOG_GAMMA, SWITCH, CALL = range(14)
# From here on there is no derivative. RANK counts the entries below a number in a sorted stretch of the memory.
HELD, LESS, AT_MOST, EQUAL, RANK = range(14, 19)
_LONG_SUM = 8


class Block(NamedTuple):
    """`operands` and `slopes` are (width, count). The results lie from `result` on."""

    operation: int
    result: int
    operands: Array
    slopes: Array

    @property
    def results(self) -> slice:
        return slice(self.result, self.result + self.operands.shape[1])


class Call(NamedTuple):
    """`function` takes vectors from these addresses, and gives a number and then its gradient by each."""

    function: Callable[..., tuple[Any, ...]]
    arguments: tuple[Array, ...]


@kernel
def _forwards(code: Array, operands: Array, slopes: Array, memory: Array) -> None:
    for block in range(len(code)):
        operation = code[block, 0]
        result = code[block, 1]
        count = code[block, 2]
        width = code[block, 3]
        first = code[block, 4]
        if operation == LINEAR and count == 1:
            total = memory[result]
            for j in range(width):
                edge = np.uint64(first + j)
                total += slopes[edge] * memory[operands[edge]]
            memory[result] = total
            continue
        if operation == LINEAR:
            for j in range(width):
                for i in range(count):
                    edge = np.uint64(first + j * count + i)
                    memory[np.uint64(result + i)] += slopes[edge] * memory[operands[edge]]
            continue
        to_second = count if width > 1 else 0
        # The commonest operations have loops of their own, without the branches below.
        if operation == OVER:
            for i in range(count):
                edge = np.uint64(first + i)
                second = np.uint64(first + i + count)
                inverse = 1.0 / memory[operands[second]]
                value = memory[operands[edge]] / memory[operands[second]]
                memory[np.uint64(result + i)] = value
                slopes[edge] = inverse
                slopes[second] = -value * inverse
            continue
        if operation == TIMES:
            for i in range(count):
                edge = np.uint64(first + i)
                second = np.uint64(first + i + count)
                a = memory[operands[edge]]
                b = memory[operands[second]]
                memory[np.uint64(result + i)] = a * b
                slopes[edge] = b
                slopes[second] = a
            continue
        for i in range(count):
            edge = np.uint64(first + i)
            second = np.uint64(first + i + to_second)
            a = memory[operands[edge]]
            b = memory[operands[second]]
            by_a = 0.0
            by_b = 0.0
            if operation == POWER:
                value = a**b
                by_a = b * a ** (b - 1.0)
                by_b = value * math.log(a) if a != 0.0 else 0.0
            elif operation == EXP:
                value = math.exp(a)
                by_a = value
            elif operation == EXPM1:
                value = math.expm1(a)
                by_a = math.exp(a)
            elif operation == LOG:
                value = math.log(a)
                by_a = 1.0 / a
            elif operation == LOG1P:
                value = math.log1p(a)
                by_a = 1.0 / (1.0 + a)
            elif operation == ROOT:
                value = math.sqrt(a)
                by_a = 0.5 / value
            elif operation == SOFTPLUS:
                decay = math.exp(-abs(a))
                value = (a if a > 0.0 else 0.0) + math.log1p(decay)
                by_a = (1.0 if a > 0.0 else decay) / (1.0 + decay)
            elif operation == EXPIT:
                decay = math.exp(-abs(a))
                value = (1.0 if a > 0.0 else decay) / (1.0 + decay)
                by_a = decay / ((1.0 + decay) * (1.0 + decay))
            elif operation == LOG_GAMMA:
                value = math.lgamma(a)
                # The digamma function, by its recurrence and then its asymptotic series.
                while -1e3 < a < 12.0:
                    by_a -= 1.0 / a
                    a += 1.0
                s = 1.0 / (a * a)
                by_a += math.log(a) - 0.5 / a - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
            elif operation == SWITCH:
                chosen = memory[operands[second + np.uint64(count)]] != 0.0
                value = a if chosen else b
                by_a = 1.0 if chosen else 0.0
                by_b = 1.0 - by_a
            elif operation == HELD:
                value = a
            elif operation == LESS:
                value = 1.0 if a < b else 0.0
            elif operation == AT_MOST:
                value = 1.0 if a <= b else 0.0
            elif operation == EQUAL:
                value = 1.0 if a == b else 0.0
            else:
                low = np.int64(operands[second])
                high = np.int64(operands[second + np.uint64(count)]) + 1
                while low < high:
                    middle = (low + high) >> 1
                    if memory[middle] < a:
                        low = middle + 1
                    else:
                        high = middle
                value = float(low - np.int64(operands[second]))
            memory[np.uint64(result + i)] = value
            slopes[second] = by_b
            slopes[edge] = by_a


@kernel
def _backwards(links: Array, slopes: Array, derivatives: Array) -> None:
    """Each link is a result, an operand and their edge. A branch that was not taken may hold NaN, and is skipped."""
    for link in range(len(links)):
        derivative = derivatives[links[link, 0]]
        if derivative != 0.0:
            derivatives[links[link, 1]] += derivative * slopes[links[link, 2]]


def _fold_factors(blocks: list[Block], memory: Array) -> list[Block]:
    """A sum of multiples takes the factors into its own slopes."""
    origin = np.arange(len(memory))
    factor = np.ones(len(memory))
    folded = []
    for block in blocks:
        if block.operation == LINEAR:
            block = block._replace(operands=origin[block.operands], slopes=block.slopes * factor[block.operands])
            if len(block.operands) == 1 and not memory[block.results].any():
                origin[block.results] = block.operands[0]
                factor[block.results] = block.slopes[0]
        folded.append(block)
    return folded


def _fold_sums(blocks: list[Block], memory: Array) -> list[Block]:
    """A total of sums adds their operands itself, each of them once. Their constants join its own in `memory`."""
    sums: dict[int, Block] = {}
    owner = np.full(len(memory), -1)
    folded = []
    for block in blocks:
        if block.operation == LINEAR and block.operands.shape[1] == 1 and len(block.operands) >= _LONG_SUM:
            operands = block.operands[:, 0]
            slopes = block.slopes[:, 0]
            while (first := owner[operands].max()) >= 0:
                inner = sums[first]
                mine = owner[operands] == first
                columns = operands[mine] - first
                memory[block.result] += slopes[mine] @ memory[operands[mine]]
                slopes = np.append(slopes[~mine], inner.slopes[:, columns] * slopes[mine])
                operands = np.append(operands[~mine], inner.operands[:, columns])
            distinct, which = np.unique(operands, return_inverse=True)
            block = block._replace(operands=distinct[:, None], slopes=np.bincount(which, slopes)[:, None])
        elif block.operation == LINEAR and 0 < len(block.operands) < _LONG_SUM:
            sums[block.result] = block
            owner[block.results] = block.result
        folded.append(block)
    return folded


def _needed(blocks: list[Block], outputs: Sequence[Array], size: int) -> list[Block]:
    wanted = np.zeros(size, dtype=bool)
    for addresses in outputs:
        wanted[addresses] = True
    kept = []
    for block in reversed(blocks):
        if wanted[block.results].any():
            wanted[block.operands] = True
            kept.append(block)
    return kept[::-1]


def _links(blocks: list[Block], variables: int, size: int) -> Array:
    """The edges along which the first so many entries of the memory act, last to first."""
    moves = np.arange(size) < variables
    found = [np.zeros((0, 3), dtype=np.int64)]
    first = 0
    for block in blocks:
        if block.operation < HELD:
            moving = moves[block.operands]
            moves[block.results] = moving.any(axis=0)
            edges = np.flatnonzero(moving)
            results = block.result + edges % block.operands.shape[1]
            found.append(np.column_stack([results, block.operands.ravel()[edges], first + edges]))
        first += block.operands.size
    return np.concatenate(found[::-1]).astype(np.uint32)


@dataclass(frozen=True)
class _Pause:
    """The code up to a call, and where the call's value and gradients go."""

    code: Array
    call: Call
    result: int
    edges: slice


class Tape:
    """`memory` holds the constants. It begins with the `variables` of the vector x, and the `others` follow.

    `shared` gives more inputs, which are read at each run. `calls` are by the address of their result. A run works on
    copies, so threads may share a tape.
    """

    def __init__(
        self,
        blocks: list[Block],
        calls: dict[int, Call],
        memory: Array,
        variables: int,
        others: Sequence[slice],
        shared: Sequence[tuple[slice, Callable[[], Array]]],
        outputs: Sequence[Array],
    ) -> None:
        blocks = _needed(_fold_sums(_fold_factors(blocks, memory), memory), outputs, len(memory))
        self._memory = memory
        self._variables = variables
        self._others = others
        self._shared = shared
        self._outputs = outputs
        self._operands = np.concatenate([[], *(block.operands.ravel() for block in blocks)]).astype(np.uint32)
        self._slopes = np.concatenate([[], *(block.slopes.ravel() for block in blocks)])
        self._links = _links(blocks, variables, len(memory))
        self._pauses = []
        code: list[tuple[int, ...]] = []
        first = 0
        for block in blocks:
            if block.operation == CALL:
                edges = slice(first, first + block.operands.size)
                self._pauses.append(_Pause(_table(code), calls[block.result], block.result, edges))
                code = []
            else:
                code.append((block.operation, block.result, *block.operands.shape[::-1], first))
            first += block.operands.size
        self._last = _table(code)

    def _run(self, x: Array, others: Sequence[Array], gradient: bool) -> tuple[Array, Array]:
        memory = self._memory.copy()
        slopes = self._slopes.copy()
        memory[: self._variables] = x
        for where, value in zip(self._others, others, strict=True):
            memory[where] = value.ravel()
        for where, read in self._shared:
            memory[where] = read().ravel()
        for pause in self._pauses:
            _forwards(pause.code, self._operands, slopes, memory)
            function = pause.call.function
            arguments = [memory[addresses] for addresses in pause.call.arguments]
            with np.errstate(all="ignore"):
                if gradient or not hasattr(function, "value"):
                    memory[pause.result], *gradients = function(*arguments)
                    np.concatenate(gradients, out=slopes[pause.edges])
                else:
                    memory[pause.result] = function.value(*arguments)
        _forwards(self._last, self._operands, slopes, memory)
        return memory, slopes

    def values(self, x: Array, *others: Array) -> list[Array]:
        memory = self._run(x, others, gradient=False)[0]
        return [memory[addresses] for addresses in self._outputs]

    def __call__(self, x: Array, *others: Array) -> tuple[float, Array]:
        """The first output, which is a number, and its gradient by x."""
        memory, slopes = self._run(x, others, gradient=True)
        output = self._outputs[0].item()
        derivatives = np.zeros(len(memory))
        derivatives[output] = 1.0
        _backwards(self._links, slopes, derivatives)
        return memory.item(output), derivatives[: self._variables].copy()


def _table(code: list[tuple[int, ...]]) -> Array:
    return np.array(code, dtype=np.int64).reshape(-1, 5)

"""A PyMC model's log density as a fast function of one vector: a tape where one serves, and else compiled code."""

import functools
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Constant, clone_get_equiv
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort

from frailtyzoo._backend._compat import fast_function, python_mode, stabilised
from frailtyzoo._backend._jit import Array
from frailtyzoo.likelihoods._op import LikelihoodOp, Ticket
from frailtyzoo.samplers._recording import NotForTape, record

_BATCH = 250
_MOST_COMPILED = 24


class Density(Protocol):
    def __call__(self, x: Array, *others: Array) -> tuple[float, Array]:
        """The log density and its gradient."""

    def values(self, x: Array, *others: Array) -> Sequence[Array | float]:
        """Begins with the log density, and may spare the gradient."""


class _Shared:
    """A compiled function that models share. It keeps its working arrays, so one thread calls it at a time."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._lock = threading.Lock()

    def __call__(self, *arguments: Array) -> Any:
        with self._lock:
            return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self._function,)


class _Compiled:
    def __init__(self, function: _Shared, data: Sequence[Array], tickets: Sequence[Ticket]) -> None:
        self._function = function
        self._data = data
        # The shared function holds the first model's likelihoods, and knows this one's only by their numbers.
        self._tickets = tickets

    def __call__(self, x: Array, *others: Array) -> tuple[float, Array]:
        value, gradient = self._function(*self._data, x, *others)
        return float(value), gradient

    def values(self, x: Array, *others: Array) -> Sequence[Array | float]:
        return self(x, *others)


_COMPILED: dict[Any, _Shared] = {}


def run_once(inputs: Sequence[Any], outputs: Sequence[Any], *values: Any) -> list[Array]:
    """Evaluate a graph without compiling it."""
    function = pytensor.function(list(inputs), list(outputs), mode=python_mode(), on_unused_input="ignore")
    with np.errstate(all="ignore"):
        return [np.asarray(result) for result in function(*values)]


def central_point(model: Any) -> dict[str, Array]:
    """``model.initial_point()`` without the wait for a compiler."""
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    return {
        model.rvs_to_values[rv].name: value for rv, value in zip(model.free_RVs, run_once([], expressions), strict=True)
    }


def compile_function(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    function = fast_function(list(inputs), list(outputs))
    function.trust_input = True
    return function


class Layout:
    """Where each of `variables` lies in one vector. The model's `others` stay separate inputs."""

    def __init__(self, model: Any, variables: Sequence[Any], point: dict[str, Array]) -> None:
        self.variables = list(variables)
        self.checks = bool(model.check_bounds)
        self.others = [variable for variable in model.value_vars if variable not in self.variables]
        self.shapes = {variable.name: np.shape(point[variable.name]) for variable in self.variables}
        self.other_shapes = {variable: np.shape(point[variable.name]) for variable in self.others}
        ends = np.cumsum([0, *(np.size(point[name]) for name in self.shapes)])
        self.slices = {name: slice(int(a), int(b)) for name, a, b in zip(self.shapes, ends, ends[1:], strict=False)}
        self.size = int(ends[-1])

    def flatten(self, point: dict[str, Array]) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self.shapes], dtype=float)

    def unflatten(self, x: Array) -> dict[str, Array]:
        return {name: x[..., where].reshape(x.shape[:-1] + self.shapes[name]) for name, where in self.slices.items()}

    def other_values(self, point: dict[str, Array]) -> list[Array]:
        return [np.asarray(point[variable.name], dtype=variable.dtype) for variable in self.others]

    def on_vector(self, graphs: Sequence[Any]) -> tuple[Any, list[Any]]:
        """A vector, and `graphs` as functions of it."""
        x = pt.tensor("x", dtype="float64", shape=(self.size,))
        pieces = {}
        for variable in self.variables:
            shape = self.shapes[variable.name]
            where = self.slices[variable.name]
            piece = x[where.start] if not shape else (x[where] if len(shape) == 1 else x[where].reshape(shape))
            pieces[variable] = variable.type.filter_variable(piece.astype(variable.dtype))
        return x, graph_replace(list(graphs), pieces, strict=False)


def compile_density(logp: Any, layout: Layout) -> Density:
    """`logp` is a graph of the model's value variables."""
    shapes = dict(zip(layout.variables, layout.shapes.values(), strict=True))
    # A tape folds constants and shares steps by itself, so at first PyTensor only puts formulas in their stable forms.
    with suppress(NotForTape):
        return record(shapes, layout.other_shapes, [stabilised(logp)], layout.checks)
    logp = rewrite_pregrad(logp)
    with suppress(NotForTape):
        return record(shapes, layout.other_shapes, [logp], layout.checks)
    return _compiled_density(logp, layout)


def compile_values(graphs: Sequence[Any], layout: Layout) -> Callable[..., list[Array]]:
    """The graphs as a function of the layout's `others`, which must be all that they depend on."""
    with suppress(NotForTape):
        return functools.partial(record({}, layout.other_shapes, graphs).values, np.zeros(0))
    return compile_function(layout.others, graphs)


def _compiled_density(logp: Any, layout: Layout) -> Density:
    """A model of the same shape as a recent one compiles nothing."""
    logp, data = _without_data(logp)
    key = (_structure(logp, [*layout.variables, *layout.others, *data]), tuple(layout.shapes.values()))
    if key not in _COMPILED:
        gradients = pt.grad(logp, layout.variables, disconnected_inputs="ignore")
        gradient = pt.concatenate([piece.ravel() for piece in gradients]).astype("float64")
        x, outputs = layout.on_vector([logp, gradient])
        _COMPILED[key] = _Shared(compile_function([*data, x, *layout.others], outputs))
        if len(_COMPILED) > _MOST_COMPILED:
            del _COMPILED[next(iter(_COMPILED))]
    tickets = [node.op.ticket for node in toposort([logp]) if isinstance(node.op, LikelihoodOp)]
    return _Compiled(_COMPILED[key], list(data.values()), tickets)


def _without_data(graph: Any) -> tuple[Any, dict[Any, Array]]:
    """The graph with its arrays of data as inputs, and their values."""
    inputs = {}
    for node in toposort([graph]):
        for position, item in enumerate(node.inputs):
            if isinstance(item, pt.TensorConstant) and item not in inputs:
                is_ticket = isinstance(node.op, LikelihoodOp) and position == 0
                if is_ticket or (item.dtype == "float64" and item.data.size > 1):
                    inputs[item] = item.type()
    # graph_replace would insist on the constants' own shapes.
    if inputs:
        graph = clone_get_equiv([], [graph], copy_inputs=False, copy_orphans=False, memo=dict(inputs), strict=False)[
            graph
        ]
    return graph, {new: np.array(old.data) for old, new in inputs.items()}


def _structure(graph: Any, inputs: list[Any]) -> tuple[Any, ...]:
    """Equal for graphs that compute the same function of their inputs."""
    names: dict[Any, Any] = {variable: (position, variable.type) for position, variable in enumerate(inputs)}
    nodes = []
    for node in toposort([graph]):
        nodes.append(
            (
                node.op,
                *(item.signature() if isinstance(item, Constant) else names.get(item, item) for item in node.inputs),
            )
        )
        names |= {output: (len(nodes), k) for k, output in enumerate(node.outputs)}
    return (*nodes, *(variable.type for variable in inputs))


def evaluate_draws(tensors: dict[str, Any], draws: dict[Any, Array]) -> dict[str, Array]:
    """Tensors at each draw of the variables that they depend on, vectorised in batches."""
    count = len(next(iter(draws.values())))
    graphs = list(tensors.values())
    batches = {v: pt.tensor(dtype=v.dtype, shape=(None, *draws[v].shape[1:])) for v in draws}
    vectorised = vectorize_graph(graphs, batches)
    function = pytensor.function(list(batches.values()), vectorised, mode=python_mode(), on_unused_input="ignore")
    with np.errstate(all="ignore"):
        pieces = [
            function(*(draws[v][first : first + _BATCH].astype(v.dtype) for v in batches))
            for first in range(0, count, _BATCH)
        ]
    return {
        name: np.concatenate(results) if np.ndim(results[0]) > graph.ndim else np.repeat(results[:1], count, axis=0)
        for name, graph, results in zip(tensors, graphs, zip(*pieces, strict=True), strict=True)
    }

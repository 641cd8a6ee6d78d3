"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x, and nutpie's private door."""

import functools
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pyarrow
import xarray as xr

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import az, pm, pytensor
from frailtyzoo._errors import warn

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_failed_compilers: set[str] = set()


def _has_arviz_1() -> bool:
    return int(az.__version__.split(".")[0]) >= 1


def with_pullback(op: type[_Result]) -> type[_Result]:
    """For an Op that defines `pullback`, which PyTensor 2 calls `L_op`."""
    if not hasattr(pytensor.graph.op.Op, "pullback"):
        op.L_op = op.pullback  # type: ignore[attr-defined]
    return op


@functools.cache
def _has_python_headers() -> bool:
    from pytensor.link.c.cmodule import std_include_dirs

    return any((Path(folder) / "Python.h").is_file() for folder in std_include_dirs())


def working_compiler() -> str:
    """PyTensor's C++ compiler, or "" if there is none or it cannot build a Python module."""
    compiler = str(pytensor.config.cxx)
    return compiler if compiler not in _failed_compilers and _has_python_headers() else ""


@contextmanager
def pytensor_settings(compiler: str | None = None) -> Iterator[None]:
    """Double precision whatever the user's ``floatX``, and no compiler that is known to fail."""
    wanted = {"floatX": "float64", "cxx": working_compiler() if compiler is None else compiler}
    changes = {name: value for name, value in wanted.items() if getattr(pytensor.config, name) != value}
    with pytensor.config.change_flags(**changes):
        yield


def under_pytensor_settings(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """contextlib's own decorator would put its frame between a warning and the user's line."""

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with pytensor_settings():
            return function(*arguments, **keywords)

    return wrapped


def fast_function(inputs: list[Any], outputs: list[Any]) -> Any:
    """Compile on PyTensor's C back end, which is ready soonest, or on its numba back end where that cannot be."""
    from pytensor.link.c.exceptions import CompileError
    from pytensor.link.vm import VMLinker

    if compiler := working_compiler():
        # It registers local_usmm, and cannot once that name has been excluded.
        importlib.import_module("pytensor.sparse")
        try:
            mode = pytensor.compile.Mode(linker=VMLinker(use_cloop=True, allow_gc=False), optimizer="fast_run")
            with pytensor_settings():
                return pytensor.function(
                    inputs, outputs, mode=mode.excluding("BlasOpt", "local_usmm"), on_unused_input="ignore"
                )
        except CompileError:
            _failed_compilers.add(compiler)
            warn(
                f"The C++ compiler {compiler} does not work, so the model is compiled by numba, which takes longer. "
                "Mend the compiler, or set PYTENSOR_FLAGS=cxx= to do without it.",
                RuntimeWarning,
            )
    with pytensor_settings(compiler=""):
        return pytensor.function(inputs, outputs, mode="NUMBA", on_unused_input="ignore")


def stabilised(graph: Any) -> Any:
    """With formulas in their stable forms. PyMC 5 needs its whole rewrite too, to round its constants as it does."""
    graph = pytensor.graph.rewrite_graph(graph, include=("stabilize",))
    return pm.pytensorf.rewrite_pregrad(graph) if pm.__version__.startswith("5.") else graph


def python_mode() -> Any:
    """For a graph that runs once or twice. Inner graphs are inlined, or each would be compiled for seconds."""
    rewrites = pytensor.graph.RewriteDatabaseQuery(include=["merge", "inline_ofg_expansion"])
    return pytensor.compile.Mode(linker="py", optimizer=rewrites)


def give_generator(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    if _has_arviz_1():
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*is not defined in the InferenceData scheme")
        return az.InferenceData(**groups)


def loo(idata: Any) -> tuple[Array, float, Array]:
    """Pointwise expected log predictive density, the effective number of parameters, and Pareto k."""
    result = az.loo(idata, pointwise=True)
    pointwise = result.elpd_i if _has_arviz_1() else result.loo_i
    size = result.p if _has_arviz_1() else result.p_loo
    return np.asarray(pointwise), float(size), np.asarray(result.pareto_k)


def start_nutpie(
    density: Callable[[Array], tuple[float, Array]],
    start: Callable[[int], Array],
    size: int,
    on_draw: Callable[[], None],
    *,
    low_rank: bool,
    **settings: Any,
) -> Any:
    """Run one chain of nutpie in the background on a Python callable; its draws are the variable "x"."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def expand(x: Array) -> dict[str, Array]:
        on_draw()
        return {"x": np.array(x)}

    compiled = from_pyfunc(
        size, lambda: density, lambda *_: expand, [np.dtype(float)], [(size,)], ["x"], make_initial_point_fn=start
    )
    if low_rank:
        newer = "adaptation" in inspect.signature(nutpie.sample).parameters
        settings |= {"adaptation": "low_rank"} if newer else {"low_rank_modified_mass_matrix": True}
    return nutpie.sample(
        compiled, chains=1, cores=1, progress_bar=False, blocking=False, return_raw_trace=True, **settings
    )


def nutpie_columns(trace: Any, names: list[str]) -> dict[str, Array]:
    """Draws and statistics of one chain, warm-up included, without the cost of building ArviZ data."""
    draws, statistics = (pyarrow.record_batch(batches[0]) for batches in trace.get_arrow_trace())
    columns = {name: statistics[name].to_numpy(zero_copy_only=False) for name in names}
    flat = draws["x"].flatten().to_numpy(zero_copy_only=False)
    return columns | {"x": flat.reshape(draws.num_rows, -1) if draws.num_rows else flat.reshape(0, 0)}

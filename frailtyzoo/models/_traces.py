"""Reading a trace that another sampler made."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import listing
from frailtyzoo.samplers._density import central_point


def _group(idata: Any, name: str) -> xr.Dataset | None:
    try:
        group = idata[name]
    except (KeyError, TypeError, IndexError):
        return None
    return group.to_dataset() if isinstance(group, xr.DataTree) else group if isinstance(group, xr.Dataset) else None


def read_trace(idata: Any, model: pm.Model) -> tuple[dict[TensorVariable, Array], int, dict[str, Array]]:
    """Each free variable's draws with the chains end to end, the number of chains, and the sampler's statistics."""
    posterior = _group(idata, "posterior")
    if posterior is None and isinstance(idata, xr.Dataset | xr.DataTree):
        posterior = idata.to_dataset() if isinstance(idata, xr.DataTree) else idata
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims) or not model.free_RVs:
        raise ValueError(
            "to_fit takes what pm.sample returns for model.pymc_model: ArviZ data with a posterior by chain and draw."
        )
    if lacking := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(
            f"The trace lacks {listing(lacking)}. Sample this model's own pymc_model, and keep all its variables."
        )
    chains = posterior.sizes["chain"]
    count = chains * posterior.sizes["draw"]
    point = central_point(model)
    values = {}
    for rv in model.free_RVs:
        draws = posterior[rv.name].transpose("chain", "draw", ...).to_numpy()
        shape = np.shape(point[model.rvs_to_values[rv].name])
        if draws.shape[2:] != shape or not np.isfinite(draws).all():
            raise ValueError(
                f"In the trace, {rv.name} must hold finite draws of the shape {shape}. Is it of another model?"
            )
        values[rv] = draws.reshape(count, *shape)
    statistics = {
        str(name): column.transpose("chain", "draw").to_numpy().ravel()
        for name, column in (_group(idata, "sample_stats") or {}).items()
        if set(column.dims) == {"chain", "draw"} and column.size == count and column.dtype.kind in "biuf"
    }
    return values, chains, statistics

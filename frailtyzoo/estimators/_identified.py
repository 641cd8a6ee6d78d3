"""Which coefficients a resample cannot estimate."""

import numpy as np

from frailtyzoo.data._identify import independent_columns
from frailtyzoo.data._survival import SurvivalData


def unidentified(data: SurvivalData) -> list[str]:
    """The columns that are constant within strata or collinear in these rows, as when they lack a level."""
    _, first, stratum = np.unique(data.rows.stratum, return_index=True, return_inverse=True)
    kept = independent_columns(data.rows.x - data.rows.x[first][stratum])
    return [name for name, own in zip(data.design.names, kept, strict=True) if not own]

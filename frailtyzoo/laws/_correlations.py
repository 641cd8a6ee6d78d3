"""What ``covariance=`` takes, beside a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frailtyzoo._errors import check_between


@dataclass(frozen=True)
class AR1:
    """For ``covariance=``: clusters k steps apart have the correlation ``correlation ** k``.

    Whole-number labels, such as years, are the steps; other labels take one step each, in their order.
    Without `correlation`, it is estimated.

    Parameters
    ----------
    correlation : float, optional
        Of neighbours, between -1 and 1.
    within : str, optional
        The column of subjects, each of which has an independent series. For ``(1 | id:k)``, ``within="id"`` gives a
        frailty that drifts as `k` counts a subject's gaps or periods.
    """

    correlation: float | None = None
    within: str | None = None

    def __post_init__(self) -> None:
        if self.correlation is not None:
            check_between("correlation", self.correlation, -1, 1)
        if self.within is not None and not (isinstance(self.within, str) and self.within and "`" not in self.within):
            raise ValueError(f"within={self.within!r} must name one column, as in within='id'.")


@dataclass(frozen=True)
class Spatial:
    """For ``covariance=``: clusters have the correlation ``exp(-distance / range)``.

    Parameters
    ----------
    coordinates : list of str
        The columns that place each cluster.
    range : float, optional
        Without it, it is estimated.
    """

    coordinates: Sequence[str]
    range: float | None = None

    def __post_init__(self) -> None:
        names = (self.coordinates,) if isinstance(self.coordinates, str) else self.coordinates
        if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
            raise ValueError(f"coordinates={self.coordinates!r} must name columns, as in ['east', 'north'].")
        object.__setattr__(self, "coordinates", tuple(names))
        if self.range is not None:
            check_between("range", self.range, 0, np.inf)


@dataclass(frozen=True)
class GroupVariances:
    """For ``covariance=``: the clusters at each level of the column `by` have a variance of their own.

    Parameters
    ----------
    by : str
        A column that is constant within each cluster.
    """

    by: str

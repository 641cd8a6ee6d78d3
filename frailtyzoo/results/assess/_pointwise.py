"""Each independent cluster's log likelihood, for a posterior whose frailties the sampler kept explicit.

The frailties are integrated out afterwards, on each draw of the other parameters. With Cox's baseline, the hazard at
an event is the baseline's jump there.
"""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Grouping
from frailtyzoo.laws.integrals._hierarchy import NODES, Cells, Level, log_integrals
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._cumulative import chunks, from_starts, without_clusters
from frailtyzoo.terms._membership import Membership

# Numbers in one array of (row, draw), and in one of (cell, draw).
_ROWS = 4_000_000
_CELLS = 20_000
# So many exponentials take a few seconds.
_QUICK = 1e9


def _dimensions(grouping: Grouping) -> int:
    return 1 if grouping.own_column is not None else len(grouping.columns)


class Pointwise:
    def __init__(self, fit: FitState, data: SurvivalData) -> None:
        self._state = fit
        self._data = data
        self._groupings = groupings = fit.design.groupings
        self._shared = len(groupings) <= 1 and all(grouping.is_intercept for grouping in groupings)
        self._order = sorted(range(len(groupings)), key=lambda g: len(groupings[g].levels))
        clusters = [data.rows.clusters[g] for g in self._order] or [data.units]
        own_cell = np.where(data.intervals, np.arange(len(data)), -1)
        keys = np.column_stack([*clusters, *data.rows.slopes, own_cell])
        _, self._first, cell = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._cell = cell.ravel()
        self._to_cells = Membership.each(self._cell, data.weight).transposed
        # Numbered anew in the order of the tree. A crossed grouping gets more clusters than it had.
        path = np.column_stack(clusters)[self._first]
        self._clusters = np.cumsum(np.maximum.accumulate(np.diff(path, axis=0, prepend=-1) != 0, axis=1), axis=0).T - 1
        self._levels = sum(map(_dimensions, groupings))

    @property
    def obstacle(self) -> str | None:
        """Why there is none."""
        for g, codes in zip(self._order, self._clusters, strict=False):
            if codes[-1] >= len(self._groupings[g].levels):
                return "crossed frailties link the clusters"
        return f"a cluster has more than {max(NODES)} effects to integrate over" if self._levels > max(NODES) else None

    @property
    def quick(self) -> bool:
        nodes = NODES.get(self._levels, 1) ** self._levels
        return count_draws(self._state.parameters) * (nodes * len(self._first) + 10 * len(self._data)) <= _QUICK

    def __call__(self) -> Array:
        """(draw, cluster)."""
        parameters = self._state.parameters
        size = max(min(_ROWS // len(self._data), 500), 1)
        batches = [
            {name: values[first : first + size] for name, values in parameters.items()}
            for first in range(0, count_draws(parameters), size)
        ]
        with np.errstate(all="ignore"):
            return np.vstack([self._on(batch) for batch in batches])

    def _hazards(self, parameters: Parameters) -> Array:
        """(3, row, draw) at a frailty of one: the log hazard at an exact event, what was survived, and the interval."""
        data = self._data
        rows = without_clusters(data.rows)
        jumps = len(self._state.hazard.jump_times()) > 0
        # Just outside the tolerance within which times are tied.
        inner = data.stop * (1 - 3e-8) if jumps else data.lower
        found = np.empty((3, len(data), count_draws(parameters)))
        for own in chunks(self._state, len(data), 3, found.shape[2]):
            starts = np.column_stack([data.start[own], inner[own]])
            before, log_hazard, after = from_starts(
                self._state, parameters, rows.take(own), starts, data.stop[own, None]
            )
            at_start, at_inner = before.T
            at_stop = after[:, :, 0].T
            found[0, own] = np.log(at_stop - at_inner) if jumps else log_hazard[:, :, 0].T
            found[1, own] = (at_stop if jumps else at_inner) - at_start
            found[2, own] = at_stop - at_inner
        found[0, (data.event == 0) | data.intervals] = 0.0
        return found

    def _on(self, parameters: Parameters) -> Array:
        data = self._data
        log_hazard, survived, within = self._hazards(parameters)
        at_events = Membership.each(data.units, data.weight).transposed @ log_hazard
        events = self._to_cells @ (data.event * ~data.intervals)
        sums = self._to_cells @ survived
        if self._shared:
            unknown = without_clusters(data.rows.take(self._first))
            return (
                at_events.T + self._state.frailty.moments(parameters, unknown, events, sums.T[:, :, None])[0][:, :, 0]
            )
        rows = np.flatnonzero(data.intervals)
        size = max(_CELLS // len(events), 1)
        for first in range(0, sums.shape[1], size):
            own = slice(first, first + size)
            cells = Cells(events[:, None], sums[:, own], self._cell[rows], data.weight[rows, None], within[rows, own])
            at_events[:, own] += log_integrals(cells, self._tree(parameters, own))
        return at_events.T

    def _tree(self, parameters: Parameters, draws: slice) -> list[Level]:
        levels = []
        above = self._clusters[0]
        for g, cluster in zip(self._order, self._clusters, strict=True):
            values, vectors = np.linalg.eigh(parameters[f"covariance_{g}"][draws])
            root = vectors * np.sqrt(values.clip(0))[:, None]
            loadings = np.einsum("ck,skl->lcs", self._data.rows.slopes[g][self._first], root)
            if self._groupings[g].own_column is not None:
                loadings = np.linalg.norm(loadings, axis=0)[None]
            for loading in loadings:
                levels.append(Level(cluster, above[np.unique(cluster, return_index=True)[1]], loading))
                above = cluster
        return levels

"""Normal log frailties as b = Λ v with v standard normal, so that a variance of zero is an ordinary value."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from frailtyzoo._backend._jit import Array
from frailtyzoo.laws._series import Series


@dataclass(frozen=True)
class Structure:
    """The covariance of one grouping's effects: a matrix over its columns times a correlation over clusters.

    The parameters are the entries of the first one's lower-triangular root, for the columns times `standardize`;
    only the diagonal unless `correlated`. The correlation is the identity, `known`, or a function of
    `distances` with one more parameter: atanh of the correlation for "ar1", the log range for "spatial". With `series`,
    it is AR(1) within each and needs no distances; it has a `decay` only if its correlation is to be estimated.
    """

    clusters: int
    standardize: Array
    correlated: bool = True
    known: Array | None = None
    decay: str | None = None
    distances: Array | None = None
    series: Series | None = None

    @property
    def width(self) -> int:
        return len(self.standardize)

    @property
    def size(self) -> int:
        return self.clusters * self.width

    @property
    def independent(self) -> bool:
        return self.known is None and self.decay is None and self.series is None

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        return np.tril_indices(self.width) if self.correlated else np.diag_indices(self.width)  # type: ignore[return-value]

    @property
    def roles(self) -> list[str]:
        return ["deviation" if i == j else "cross" for i, j in zip(*self.entries, strict=True)] + ["decay"] * (
            self.decay is not None
        )

    def column_root(self, parameters: Array) -> Array:
        """(..., width, width), in the user's units."""
        root = np.zeros((*parameters.shape[:-1], self.width, self.width))
        root[..., self.entries[0], self.entries[1]] = parameters[..., : len(self.entries[0])]
        return self.standardize @ root

    def decay_value(self, parameter: Any) -> Any:
        """The correlation, or the range; a parameter of zero gives a third of the median distance."""
        return np.tanh(parameter) if self.decay == "ar1" else np.exp(parameter) * self.typical_range

    @cached_property
    def typical_range(self) -> float:
        assert self.distances is not None
        return float(np.median(self.distances[self.distances > 0])) / 3

    def correlation(self, value: Any) -> Any:
        """For NumPy and PyTensor alike. The nugget lets clusters share a place."""
        assert self.distances is not None
        matrix = value ** self.distances.astype(int) if self.decay == "ar1" else np.exp(-self.distances / value)
        return matrix + 1e-9 * np.eye(self.clusters)

    @cached_property
    def known_root(self) -> sparse.csr_array:
        """Family by family, so that a kinship matrix stays sparse; by eigenvectors, so that twins may be alike."""
        assert self.known is not None
        family = connected_components(sparse.csr_array(self.known), directed=False)[1]
        order = np.argsort(family, kind="stable")
        roots = []
        for members in np.split(order, np.cumsum(np.bincount(family))[:-1]):
            values, vectors = np.linalg.eigh(self.known[np.ix_(members, members)])
            roots.append(sparse.coo_array(vectors * np.sqrt(values.clip(0))))
        return sparse.csr_array(sparse.block_diag(roots, format="csr"))[np.argsort(order)]

    def root(self, parameters: Array) -> Array | sparse.csr_array:
        """Λ, as a vector if it is diagonal."""
        columns = self.column_root(parameters)
        if self.independent and (self.width == 1 or not self.correlated):
            return np.tile(np.diag(columns), self.clusters)
        if self.series is not None:
            given = self.series.correlation
            clusters = self.series.root(self.decay_value(parameters[-1]) if given is None else given)
        elif self.decay is not None:
            clusters = sparse.csr_array(np.linalg.cholesky(self.correlation(self.decay_value(parameters[-1]))))
        else:
            clusters = sparse.eye_array(self.clusters) if self.known is None else self.known_root
        return sparse.csr_array(
            clusters * columns[0, 0] if self.width == 1 else sparse.kron(clusters, columns, format="csr")
        )


def split_parameters(structures: tuple[Structure, ...], parameters: Array) -> list[Array]:
    ends = np.cumsum([0, *(len(structure.roles) for structure in structures)])
    return [parameters[..., first:last] for first, last in itertools.pairwise(ends)]


class Root:
    """Λ of all groupings."""

    def __init__(self, structures: tuple[Structure, ...], parameters: Array) -> None:
        parts = [item.root(own) for item, own in zip(structures, split_parameters(structures, parameters), strict=True)]
        self.diagonal = all(part.ndim == 1 for part in parts)
        self.matrix: Any = np.concatenate([np.zeros(0), *parts]) if self.diagonal else None
        if not self.diagonal:
            parts = [sparse.diags_array(part) if part.ndim == 1 else part for part in parts]
            self.matrix = sparse.csr_array(sparse.block_diag(parts, format="csr") if len(parts) > 1 else parts[0])
            if self.matrix.nnz > 0.1 * self.matrix.shape[0] ** 2:
                self.matrix = self.matrix.toarray()

    def times(self, v: Array) -> Array:
        return (self.matrix.astype(v.dtype, copy=False) * v.T).T if self.diagonal else self.matrix @ v

    def transposed(self, b: Array) -> Array:
        return self.times(b) if self.diagonal else self.matrix.T @ b

    def as_sparse(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self.matrix) if self.diagonal else self.matrix)

    def variances(self, of_v: Array) -> Array:
        """Of b, if v's entries are independent with these variances."""
        return self.matrix**2 * of_v if self.diagonal else self.matrix**2 @ of_v

    def sandwich(self, gram: Any) -> Any:
        """Λ' G Λ, for a sparse G or the vector of a diagonal one."""
        if not self.diagonal:
            return self.matrix.T @ ((sparse.diags_array(gram) if gram.ndim == 1 else gram) @ self.matrix)
        if gram.ndim == 1:
            return gram * self.matrix**2
        factors = np.repeat(self.matrix, np.diff(gram.indptr)) * self.matrix[gram.indices]
        return sparse.csr_array((gram.data * factors, gram.indices, gram.indptr), shape=gram.shape)

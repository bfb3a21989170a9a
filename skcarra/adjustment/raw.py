"""The default adjustment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from skcarra._memory import require_memory
from skcarra._typing import Array
from skcarra.adjustment.base import Expansion, Unchanged, refuse_too_many
from skcarra.core.matrices import ColumnMatrix
from skcarra.inputs.columns import is_numeric_matrix
from skcarra.inputs.containers import densified, is_frame

_WORTH_NO_COPY = 2**20  # Values.
_MOST_COLUMNS = 1000  # With more, the arithmetic dwarfs a copy.


class RawFeatures(Expansion):
    """The covariates as they are, with text and categorical columns as dummies.

    Each categorical column loses its first category, and a category unseen in
    ``fit`` is treated as that one. Missing values pass through as NaN, so that an
    imputer can follow. A floating-point array is not copied.

    Attributes
    ----------
    n_features_out_ : int
        The number of features.

    Examples
    --------
    >>> from skcarra import RawFeatures
    >>> X = [[1.5, "rural"], [2.0, "urban"], [0.5, "rural"]]
    >>> RawFeatures().fit(X).get_feature_names_out(["income", "area"]).tolist()
    ['income', 'area_urban']
    """

    def __sklearn_tags__(self) -> Tags:
        """Pass missing values and single precision through."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, table: Any) -> None:
        if not is_numeric_matrix(table):
            super()._fit(table)
            return
        refuse_too_many(table.shape[1], self)
        self._bases = [Unchanged()] * table.shape[1]
        self._products = [((column, 0),) for column in range(table.shape[1])]
        self.n_features_out_ = table.shape[1]

    @property
    def _all_numeric(self) -> bool:
        return all(isinstance(basis, Unchanged) for basis in self._bases)

    def _feature_names(self, names: Sequence[str]) -> list[str]:
        return list(names) if self._all_numeric else super()._feature_names(names)

    def _transform(self, table: Any) -> Array:
        if not (is_numeric_matrix(table) and self._all_numeric):
            return super()._transform(table)
        matrix = densified(table) if sparse.issparse(table) else table
        return matrix if matrix.dtype in (np.float32, np.float64) else matrix.astype(np.float64)

    def _as_columns(self, X: Any) -> ColumnMatrix | None:
        """Give the features of a large table that is stored by column, without a copy."""
        by_column = is_frame(X) or (type(X) is np.ndarray and X.strides[0] == X.itemsize)
        size = X.shape[0] * self.n_features_out_
        if not by_column or size < _WORTH_NO_COPY or self.n_features_out_ > _MOST_COLUMNS:
            return None
        require_memory(size // 8, f"{self.n_features_out_:,} dummies", "Group rare categories.")
        functions = self._functions(self._validated(X, reset=False))
        return ColumnMatrix([values for basis in functions for values in basis])

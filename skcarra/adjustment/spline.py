"""A B-spline sieve."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any

import numpy as np
from sklearn.preprocessing import SplineTransformer

from skcarra._typing import Array
from skcarra.adjustment.base import (
    Basis,
    Expansion,
    Term,
    additive_terms,
    distinct_if_continuous,
    plain_basis,
    refuse_too_many,
)
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_choice, check_integer

_HIGHEST_DEGREE = 50


@dataclass(frozen=True)
class _Splines:
    """B-splines of a column that has been mapped to [0, 1]."""

    low: float
    width: float
    transformer: SplineTransformer

    @property
    def suffixes(self) -> list[str]:
        return [f"_sp{i}" for i in range(self.transformer.n_features_out_)]

    def evaluate(self, column: Array) -> Array:
        scaled = (column.astype(np.float64) - self.low) / self.width
        return np.asarray(self.transformer.transform(scaled[:, None])).T


class SplineSieve(Expansion):
    """B-splines of the continuous columns; the others pass as dummies.

    A numeric column with more than two values is continuous, and gets
    ``n_knots + degree - 2`` features, or fewer where its values or quantiles tie.

    Parameters
    ----------
    n_knots : int, default=4
        Knots per column, the two ends included.
    degree : int, default=3
        The degree of the pieces.
    knots : {"quantile", "uniform"}, default="quantile"
        Where knots go. Uniform knots give a covariate's tails high leverage.
    extrapolation : {"linear", "constant", "continue"}, default="linear"
        How to predict beyond the range that ``fit`` saw.
    tensor_product : bool, default=False
        Whether to take all products across continuous columns, as the paper does,
        rather than adding up one curve per column.

    Attributes
    ----------
    n_features_out_ : int
        The number of features.

    Examples
    --------
    >>> import numpy as np
    >>> from skcarra import SplineSieve
    >>> X = np.random.default_rng(0).normal(size=(100, 2))
    >>> SplineSieve(n_knots=4).fit_transform(X).shape
    (100, 10)
    >>> SplineSieve(n_knots=4, tensor_product=True).fit_transform(X).shape
    (100, 35)
    """

    def __init__(
        self,
        n_knots: int = 4,
        degree: int = 3,
        *,
        knots: str = "quantile",
        extrapolation: str = "linear",
        tensor_product: bool = False,
    ) -> None:
        self.n_knots = n_knots
        self.degree = degree
        self.knots = knots
        self.extrapolation = extrapolation
        self.tensor_product = tensor_product

    def _check_options(self) -> None:
        check_integer("n_knots", self.n_knots, 2)
        check_integer("degree", self.degree, 1)
        check_choice("knots", self.knots, ("quantile", "uniform"))
        check_choice("extrapolation", self.extrapolation, ("linear", "constant", "continue"))
        check_choice("tensor_product", self.tensor_product, (False, True, np.False_, np.True_))
        refuse_too_many(self.n_knots + self.degree - 2, self)

    def _basis(self, column: Any, name: str) -> Basis:
        distinct = distinct_if_continuous(column)
        if distinct is None:
            return plain_basis(column)
        low = distinct[0]
        width = distinct[-1] - distinct[0]
        # A column with m values has no use for more than m - 1 features.
        degree = min(self.degree, len(distinct) - 1)
        if degree > _HIGHEST_DEGREE:
            raise SkcarraError(f"degree={self.degree} is past the limit of {_HIGHEST_DEGREE}.")
        knots = np.linspace(0, 1, min(self.n_knots, len(distinct) - degree + 1))
        if self.knots == "quantile":
            knots = np.unique(np.quantile((column.astype(np.float64) - low) / width, knots))
        transformer = SplineTransformer(
            degree=degree,
            knots=knots[:, None],
            extrapolation=self.extrapolation,
            include_bias=False,
        )
        return _Splines(low, width, transformer.fit(knots[:, None]))

    def _terms(self, bases: Sequence[Basis], columns: Sequence[Any]) -> Iterable[Term]:
        if not self.tensor_product:
            return super()._terms(bases, columns)
        curved = [c for c, basis in enumerate(bases) if isinstance(basis, _Splines)]
        factors = [[(), *additive_terms(bases, [c])] for c in curved]
        products = (sum(choice, ()) for choice in product(*factors))
        others = additive_terms(bases, (c for c in range(len(bases)) if c not in curved))
        return chain(filter(None, products), others)

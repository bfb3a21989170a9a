"""Transformers that turn covariates into the features to adjust for."""

from skcarra.adjustment.dummies import SaturatedDummies
from skcarra.adjustment.polynomial import PolynomialSieve
from skcarra.adjustment.raw import RawFeatures
from skcarra.adjustment.spline import SplineSieve

__all__ = ["PolynomialSieve", "RawFeatures", "SaturatedDummies", "SplineSieve"]

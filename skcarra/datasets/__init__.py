"""A real trial, and the paper's simulation models."""

from skcarra.datasets.iron import load_iron_supplements
from skcarra.datasets.models import make_experiment

__all__ = ["load_iron_supplements", "make_experiment"]

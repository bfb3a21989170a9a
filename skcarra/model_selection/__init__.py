"""Choosing an adjustment by how well it predicts."""

from skcarra.model_selection.scorer import DesignScorer
from skcarra.model_selection.search import CARTreatmentEffectCV
from skcarra.model_selection.split import CellKFold

__all__ = ["CARTreatmentEffectCV", "CellKFold", "DesignScorer"]

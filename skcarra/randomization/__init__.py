"""Design a trial: match units, and assign them to arms."""

from skcarra.randomization.assignment import assign
from skcarra.randomization.matching import match

__all__ = ["assign", "match"]

"""Monte Carlo studies, and the methods that the paper compares against."""

from skcarra.simulation.baselines import bcs, ltm, yys
from skcarra.simulation.engine import load_study, run_study
from skcarra.simulation.performance import Performance, Study

__all__ = ["Performance", "Study", "bcs", "load_study", "ltm", "run_study", "yys"]

"""One fit from start to end. Begin with ``steps.fit_trial``."""

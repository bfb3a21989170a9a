"""The regressions: from rows to moments, to slopes, to the part of each unit in a fit."""

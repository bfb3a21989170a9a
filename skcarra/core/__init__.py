"""The statistics: arrays in, frozen records out, in NumPy and SciPy alone."""

"""From what users pass to integer codes, labels and float arrays."""

"""What to estimate. Each estimand turns y into one number per row, whose mean is its value."""

__all__: list[str] = []

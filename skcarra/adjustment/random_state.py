"""Fill in the seeds that an estimator leaves unset, at any depth."""

import copy
import inspect
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator


def seeded(value: Any, seed: int) -> Any:
    """Copy a value with every unset seed filled in, or return it if it has none.

    Seeds are sought in estimators, splitters and functions, and in the steps, grids and
    lists of candidates that hold them. What is frozen will not be fitted, so it needs none.
    """
    if isinstance(value, type | str | FrozenEstimator):
        return value
    if hasattr(value, "get_params"):
        changes = _changes(value.get_params(deep=False), seed)
        return clone(value).set_params(**changes) if changes else value
    if isinstance(value, dict):
        changes = _changes(value, seed)
        return value | changes if changes else value
    is_object_vector = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if type(value) in (list, tuple) or is_object_vector:
        items = [seeded(item, seed) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return tuple(items) if isinstance(value, tuple) else items
    if hasattr(value, "split") and getattr(value, "random_state", 0) is None:
        splitter = copy.copy(value)
        splitter.random_state = seed
        return splitter
    if _is_unseeded_function(value):
        return partial(value, random_state=seed)
    return value


def _changes(parameters: dict[Any, Any], seed: int) -> dict[Any, Any]:
    """Give the new values of those parameters, or entries of a grid, that lack a seed."""
    changes = {}
    for name, old in parameters.items():
        is_seed = str(name).rpartition("__")[2] == "random_state"
        new: Any
        if is_seed and old is None:
            new = seed
        elif is_seed and isinstance(old, list | tuple):
            new = [seed if candidate is None else candidate for candidate in old]
        else:
            new = seeded(old, seed)
        if new is not old:
            changes[name] = new
    return changes


def _is_unseeded_function(value: Any) -> bool:
    """Recognise one such as ``mutual_info_regression``, which a selector calls with no seed."""
    if not (inspect.isfunction(value) or isinstance(value, partial)):
        return False
    try:
        parameter = inspect.signature(value).parameters.get("random_state")
    except ValueError:  # A compiled function need not have a signature.
        return False
    return parameter is not None and parameter.default is None

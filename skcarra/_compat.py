"""The import of an optional package."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("docx", "python-docx")
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, or install skcarra with "
            f"its extra [{extra}]."
        ) from error

"""Import an optional dependency on first use."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra penreg[{extra}]. "
            f'In a clone of penreg, run: pip install ".[{extra}]"'
        ) from error

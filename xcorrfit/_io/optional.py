"""Libraries that only some formats need."""

from __future__ import annotations

import importlib
from types import ModuleType


def require(module: str, purpose: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of xcorrfit installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {module}. Install it with: pip install 'xcorrfit[{extra}]'",
            name=module,
        ) from error

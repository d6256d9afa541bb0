"""Libraries that are imported only when a file needs them."""

import importlib
from types import ModuleType

from femfg.errors import InputError


def require(module: str, source: object, purpose: str) -> ModuleType:
    """The module, or a message with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"{source}: {purpose} needs {package}, which cannot be imported ({error}). "
            f"Install it with: pip install {package}"
        ) from None

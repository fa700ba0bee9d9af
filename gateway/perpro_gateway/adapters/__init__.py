"""One module for each kind of engine. A module's name is the `kind` in the configuration."""

import importlib
import pkgutil

from perpro import InputError
from perpro._core.errors import quote
from perpro_gateway.adapter import Adapter


def adapter_for(kind: str) -> type[Adapter]:
    kinds = sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))
    if kind not in kinds:
        raise InputError(f"there is no kind of engine {quote(kind)}; choose one of {', '.join(kinds)}")
    adapter: type[Adapter] = importlib.import_module(f"{__name__}.{kind}").ADAPTER
    return adapter

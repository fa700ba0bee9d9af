"""Finding an engine's files in a federation's folder."""

from pathlib import Path

from perpro import InputError
from perpro._core.errors import quote
from perpro._files.settings import read_settings
from perpro_sidecar.config import SidecarConfig


def sidecar_of(folder: Path, engine: str) -> tuple[Path, SidecarConfig]:
    """Its folder has the engine's name, up to any @."""
    config = read_settings(path := folder / "engines" / engine.partition("@")[0] / "sidecar.toml", SidecarConfig)
    if config.engine != engine:
        raise InputError(f"{path}: is for the engine {quote(config.engine)}, and not for {quote(engine)}")
    return path, config

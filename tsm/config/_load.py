"""Reads a configuration file."""

import tomllib
from pathlib import Path

from tsm.config._model import Config


class ConfigError(ValueError):
    """The file cannot be used. The message names file, key and cause."""


def load_config(path: Path) -> Config:
    """Read and check `path`. Paths inside it are relative to its folder."""
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        return Config.model_validate(table, context={"folder": path.resolve().parent})
    except (OSError, ValueError) as error:
        raise ConfigError(f"{path}: {error}") from error

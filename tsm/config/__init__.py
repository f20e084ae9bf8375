"""The service's configuration. docs/configuration.md describes every key."""

from tsm.config._load import ConfigError, load_config
from tsm.config._model import Config

__all__ = ["Config", "ConfigError", "load_config"]

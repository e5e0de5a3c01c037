"""The settings of a run. Nothing here imports torch, so that a mistake is reported at once."""

from .schema import Config, DataConfig, SyncConfig
from .values import Locations, parse_overrides

__all__ = ["Config", "DataConfig", "Locations", "SyncConfig", "parse_overrides"]

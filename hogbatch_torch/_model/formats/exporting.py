"""Writes a model in the format that is asked for, or that the file's name asks for."""

from ..._errors import HogBatchError
from .run_folder import require_outside_runs
from .table import ENDINGS, FORMATS, format_by_ending
from .writers import Export


def write_export(export: Export, format_name: str | None) -> None:
    require_outside_runs(export.path)
    name = format_name.lower() if format_name else format_by_ending(export.path)
    if name not in FORMATS:
        raise HogBatchError(
            f"Cannot tell in which format to write {export.path}. End its name with one of "
            f"{', '.join(ENDINGS)}, or give the format: {', '.join(FORMATS)}."
        )
    FORMATS[name].module().write(export)

"""The errors that a user can mend."""

import importlib
from types import ModuleType


class HogBatchError(ValueError):
    """Bad input or a failed run. The message names the cause and the remedy."""

    __module__ = "hogbatch_torch"


class MissingFileError(HogBatchError, FileNotFoundError):
    pass


class OutputExistsError(HogBatchError, FileExistsError):
    pass


class WriteError(HogBatchError):
    pass


class RankLostError(HogBatchError):
    pass


class MissingExtraError(HogBatchError, ImportError):
    pass


class UnknownWordError(HogBatchError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote it


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the {extra} extra ({error}). In the project's folder, run: "
            f"pip install '.[{extra}]'"
        ) from None

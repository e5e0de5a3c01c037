"""A part of the corpus: one file, one shard of a data set, or one Python object."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

from .._config import DataConfig
from .._errors import HogBatchError
from .._vocabulary.passage import Passage

RawPassage = Callable[[], Iterable[Passage]]
"""Bytes that have been fetched and cut. Calling it decodes and parses them, on any thread."""


class Part(ABC):
    name: str
    """What messages call it."""
    size: int | None = None
    """About how many bytes it has, if that is known."""
    identity: str = ""
    """Equal for equal copies on different machines."""
    stamp: str | None = None
    """Changes whenever the content does. Without one, nothing is cached beyond the run."""
    most_pieces: int = 1
    """Into how many pieces it divides such that each can be read alone."""
    is_thread_safe: bool = True
    """Whether any thread may read it, and several at a time."""

    @abstractmethod
    def passages(self, index: int, count: int) -> Iterator[Passage]:
        """The text of one of `count` pieces. It ends with the end of a sentence."""

    def raw_passages(self, index: int, count: int) -> Iterator[RawPassage]:
        """The same text, with as much as can be left to other threads."""
        return (functools.partial(list, [passage]) for passage in self.passages(index, count))

    def may_have_changed(self) -> bool:
        return False

    def content_digest(self) -> str:
        """Unlike `identity`, this covers all that may differ between two machines' copies."""
        return self.identity


def refuse_idle_keys(config: DataConfig, keys: Iterable[str], source: str) -> None:
    """To ignore such a key would be to train on other rows than it asks for."""
    for key in keys:
        if (
            config.edition > 1
            and (value := getattr(config, key)) != DataConfig.model_fields[key].default
        ):
            raise HogBatchError(f"Remove data.{key}={value}, which has no effect on {source}.")

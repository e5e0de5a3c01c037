"""Reads small text files whole: configs, vocabularies and test sets."""

import codecs

from .._errors import HogBatchError
from .paths import PathLike, existing
from .unreadable_kinds import refuse_container, refuse_lfs_pointer


def text_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    marks = [
        ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
        ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
        ("utf-8-sig", (codecs.BOM_UTF8,)),
    ]
    return next((name for name, mark in marks if head.startswith(mark)), None)


def read_small_text(path: PathLike, encoding: str = "utf-8") -> str:
    """A file of settings or test items, with its line ends made plain."""
    file = existing(path)
    if file.is_dir():
        raise HogBatchError(f"{file} is a folder. Give a file.")
    raw = file.read_bytes()
    refuse_lfs_pointer(file, raw)
    refuse_container(str(file), raw[:4096])
    try:
        text = raw.decode(text_encoding(raw) or encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise HogBatchError(f"{file}, line {line}: not valid UTF-8. Save it as UTF-8.") from None
    if "\0" in text:
        raise HogBatchError(f"{file} is binary, or UTF-16 with no byte-order mark. Use UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")

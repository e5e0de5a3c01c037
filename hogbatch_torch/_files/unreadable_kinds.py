"""Files that people take for text or for vectors, and what to do with each."""

import re

from .._errors import HogBatchError

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"
_CONTAINERS = {
    rb"(?s)PK\x03\x04.*?(\[Content_Types\]\.xml|xl/|docProps/|opendocument)|\xd0\xcf\x11\xe0": (
        "a spreadsheet or an office document. Save it as CSV or as plain text, in UTF-8"
    ),
    rb"(?s)PK\x03\x04|7z\xbc\xaf|.{257}ustar[\0 ]": "an archive. Extract it, and give its content",
    rb"(?s)ARROW1\0|\xff\xff\xff\xff...\0\x10\0\0\0": (
        "an Arrow file. In Python, open it with datasets or pyarrow, and give that as the source"
    ),
    rb"SQLite format 3\0": "an SQLite database. In Python, give a generator of its sentences",
}


def container_kind(head: bytes) -> str | None:
    return next((kind for magic, kind in _CONTAINERS.items() if re.match(magic, head)), None)


def refuse_container(name: str, head: bytes) -> None:
    if kind := container_kind(head):
        raise HogBatchError(f"{name} is {kind}.")


def refuse_lfs_pointer(name: object, head: bytes) -> None:
    if head.startswith(_LFS_POINTER):
        raise HogBatchError(f"{name} is only a Git LFS pointer to the file. Run `git lfs pull`.")

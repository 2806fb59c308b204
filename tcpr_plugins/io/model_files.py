"""Recognise a saved model by its content, whatever its name and wrapping."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from tcpr_plugins.base.errors import InputError

_HEAD_BYTES = 4096


def read_model_file(path: Path, signature: bytes) -> bytes | None:
    """Return the file's content if its start matches the regular expression `signature`, or else None.

    Gzip is undone, and text with a byte-order mark comes back as plain UTF-8. Of a file that does not
    match, only the start is read.

    Raises:
        InputError: The compression is damaged.

    Args:
        path: The file.
        signature: How files of your format begin.

    Returns:
        The content, or None.

    >>> from pathlib import Path
    >>> size = Path("model.txt").write_bytes(b"weights 1 2")
    >>> tcpr.read_model_file(Path("model.txt"), rb"weights")
    b'weights 1 2'
    """
    if not path.is_file():
        return None
    with path.open("rb") as raw:
        compressed = raw.peek(2).startswith(b"\x1f\x8b")
        file = gzip.GzipFile(fileobj=raw) if compressed else raw
        try:
            head = file.read(_HEAD_BYTES)
            if not re.match(signature, _without_mark(head), re.DOTALL):
                return None
            return _without_mark(head + file.read())
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                f"model: the gzip file {str(path)!r} is truncated or damaged ({error}). Save it again."
            ) from error


def _without_mark(content: bytes) -> bytes:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)

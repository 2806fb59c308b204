"""Recognise a saved model by its content, whatever its name and wrapping."""

import codecs
import re
from pathlib import Path

from tcpr_plugins.io.compression import expanded, opened

_HEAD_BYTES = 4096


def read_model_file(path: Path, signature: bytes) -> bytes | None:
    """Return the file's content if its start matches the regular expression `signature`, or else None.

    Compression is undone, and text with a byte-order mark comes back as plain UTF-8. If the file does not
    match, only its start is read.

    Raises:
        InputError: The compression is damaged, or the file expands beyond the limit on size.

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
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        # A format may itself be a zip file, and is then not to be unpacked.
        if not head.startswith(b"\x1f\x8b") and re.match(signature, _without_mark(head), re.DOTALL):
            return _without_mark(head + file.read())
    source = f"the compressed model file {str(path)!r}"
    with opened(path, source) as (stream, _):
        head = stream.read(_HEAD_BYTES)
    return (
        _without_mark(expanded(path, source)) if re.match(signature, _without_mark(head), re.DOTALL) else None
    )


def _without_mark(content: bytes) -> bytes:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)

"""Reading a user's text file: a size limit, then decoding."""

import codecs
import os
import re
import warnings
from pathlib import Path

MAX_FILE_BYTES = 100_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
# What other scripts, and UTF-8 with a stray byte, look like when they are read as cp1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0\xc0-\xffµ°²³±·€£©®œŒ…\u2013\u2014\u2018\u2019\u201c\u201d]"
    r"|[\xc0-\xff]{3}|[^\x00-\x7f]{4}|[ÂÃÎ][\x80-\xbf]"
)


def read_text(
    path: str | os.PathLike[str], *, encoding: str | None = None, max_bytes: int = MAX_FILE_BYTES
) -> str:
    """Return a file's text, with no byte-order mark and with ``\\n`` as the only line end.

    Raises ``ValueError``, starting with the path, if the file is too large or cannot be decoded.
    """
    try:
        return decode(read_bytes(path, max_bytes), encoding)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_bytes(path: str | os.PathLike[str], max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Return a file's content, or raise ``ValueError`` if it is longer than ``max_bytes``."""
    with Path(path).expanduser().open("rb") as file:
        # A pipe reports no size, so the read is bounded as well.
        if os.fstat(file.fileno()).st_size <= max_bytes:
            content = file.read(max_bytes + 1)
            if len(content) <= max_bytes:
                return content
    raise ValueError(f"the file is larger than the limit of {max_bytes / 1e6:g} MB")


def decode(content: bytes, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else by ``encoding``, else as UTF-8 or Western text."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = len((content[: error.start] + b".").splitlines())
        if known:
            raise ValueError(f"line {line} is not {known} text; save the file as UTF-8") from None
        text = _decode_western(content, line)
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a NUL character; save the file as plain UTF-8 text")
    return text


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:200]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 4 else None


def _decode_western(content: bytes, line: int) -> str:
    """A file does not say its code page, and a few names are too little to detect one from."""
    sample = content.splitlines()[line - 1][:60]
    text = content.decode("cp1252", errors="replace")
    if _NOT_WESTERN.search(text):
        readings = ", ".join(
            f"{sample.decode(page, 'replace')!r} in {page}" for page in _CODE_PAGES
        )
        raise ValueError(
            f"line {line} is not UTF-8, and its encoding is unclear: it reads {readings}. "
            "Save the file as UTF-8, or for a data table set encoding="
        )
    warnings.warn(
        f"line {line} is not UTF-8 and was read as cp1252: {sample.decode('cp1252')!r}. "
        "If that is wrong, save the file as UTF-8, or for a data table set encoding=",
        stacklevel=2,
    )
    return text

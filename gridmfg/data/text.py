"""A user's file as text, whatever saved it."""

import codecs
import io
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

from gridmfg.data.workbook import sheet_as_csv
from gridmfg.errors import InputError, listed
from gridmfg.support.files import FilePath, read_bytes
from gridmfg.support.limits import check_limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859_2", "iso8859_15"),
    *("cp850", "mac_roman", "koi8_r", "cp932", "gb18030", "cp949", "big5"),
)
_SAMPLE_BYTES, _PIECE_BYTES = 20_000, 2**22


def read_text(path: FilePath) -> str:
    return read_utf8(path).decode()


def read_utf8(path: FilePath, expected: str | None = None, sheet: str | None = None) -> bytes:
    """The file in UTF-8 with "\\n" line ends; a workbook's sheet as CSV.

    `expected` is a word that the file should hold. It tells one legacy code page from another.
    """
    return as_utf8(read_bytes(Path(path), "bytes in a file"), expected, sheet)


def as_utf8(raw: bytes, expected: str | None = None, sheet: str | None = None) -> bytes:
    raw = _unpacked(raw)
    if raw[257:262] == b"ustar" and b"\0" in raw[:257]:
        raise InputError("is a tar archive: unpack it first")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old Excel workbook: save it as .xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        raw = sheet_as_csv(raw, sheet).encode()
    elif b"\0" in raw or not raw.isascii():
        raw = _decoded(raw, expected).lstrip("\ufeff").encode()
    if b"\0" in raw:
        raise InputError("is not a text file")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _unpacked(raw: bytes) -> bytes:
    """What a compressed file holds, or an archive of one file. Anything else is left as it is."""
    opener = next((_OPENERS[mark] for mark in _OPENERS if raw.startswith(mark)), None)
    try:
        file = opener(io.BytesIO(raw)) if opener else None
        if file is None:
            return raw
        with file:
            # It is measured in pieces first, since a small file may unpack to more than fits.
            while file.read(_PIECE_BYTES):
                check_limit("bytes in a file", file.tell())
            file.seek(0)
            return bytes(file.read())
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"is packed, and this Python lacks {error.name}: unpack it") from None
    except Exception as error:  # Each format has errors of its own, with no other base class.
        raise InputError(f"is a damaged workbook or archive, or is locked ({error})") from None


def _only_member(file: io.BytesIO) -> IO[bytes] | None:
    """None for a workbook, which is an archive too."""
    archive = ZipFile(file)
    names = [x for x in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", x)]
    if "[Content_Types].xml" in names:
        return None
    if "mimetype" in names:
        raise InputError("is an OpenDocument file: save it as .xlsx or CSV")
    if len(names) != 1 or names[0].lower().endswith(".zip"):
        raise InputError(f"is an archive of {listed(names)}: unpack it first")
    check_limit("bytes in a file", archive.getinfo(names[0]).file_size)
    return archive.open(names[0])


def _opened_by(module: str, file: io.BytesIO) -> Any:
    """It is imported only now, since a Python may have been built without it."""
    return import_module(module).open(file)


_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": partial(_opened_by, "gzip"),
    **{b"BZh%d1AY" % level: partial(_opened_by, "bz2") for level in range(1, 10)},
    b"\xfd7zXZ": partial(_opened_by, "lzma"),
    b"PK\x03\x04": _only_member,
}


def _decoded(raw: bytes, expected: str | None) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    head = raw[:_SAMPLE_BYTES]
    if head.count(0) > len(head) / 4:
        little = head[1::2].count(0) > head[::2].count(0)
        return raw.decode("utf-16-le" if little else "utf-16-be", errors="replace")
    with suppress(UnicodeDecodeError):
        return raw.decode("utf-8")
    return raw.decode(_code_page(head, expected), errors="replace")


def _code_page(head: bytes, expected: str | None) -> str:
    """Digits are the same in all of them, so a wrong one garbles names and never a number."""
    if expected is not None:
        for page in _CODE_PAGES:
            if expected.casefold() in head.decode(page, errors="replace").casefold():
                return page
    # A few accents among ASCII letters are too little for a detector to go on.
    if not re.search(rb"[\x80-\xff]{3}", head):
        return _CODE_PAGES[0]
    from charset_normalizer import from_bytes

    match = from_bytes(head, cp_isolation=list(_CODE_PAGES)).best()
    return _CODE_PAGES[0] if match is None else match.encoding

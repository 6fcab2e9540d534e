"""A record's bytes, read once: from a file, a pipe or standard input, and unpacked from gzip."""

import contextlib
import gzip
import io
import pickletools
import re
import sys
import zlib
from itertools import islice
from pathlib import Path
from typing import Any

from jaxqec._support import checks, parts
from jaxqec._support.files import PathLike

_HEAD_BYTES = 4096
_SUFFIXES = {"tsv": "csv", "json": "qiskit"}
_BINARY_FORMATS = ("b8", "r8", "ptb64")
_SELF_NAMED = {
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04|PK\x05\x06",
    "qiskit": rb"(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*|\[\s*)\"[\w ]+\"\s*[:,\]]",
}
# The name of a zip's member stands 26 bytes after its mark. Compressed data can spell anything.
_ZIPPED_WORKBOOK = (
    rb"(?=PK\x03\x04)(?s:.*)PK\x03\x04(?s:.{26})(\[Content_Types\]|mimetype|xl/|docProps/|_rels/)"
)
_FOREIGN = {
    "an HDF5 file": rb"\x89HDF\r\n",
    "a MATLAB file": rb"MATLAB \d",
    "a netCDF file": rb"CDF[\x01\x02\x05]\0\0\0",
    "a Parquet file": rb"PAR1\x15",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "an SQLite database": rb"SQLite format",
    "a QPY file": rb"QISKIT",
    "a bzip2 archive": rb"BZh[1-9]1AY&SY",
    "an xz archive": rb"\xfd7zXZ\0",
    "a Zstandard or LZ4 archive": rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18",
    "a 7-Zip or RAR archive": rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07",
    "a tar archive": rb"(?s:.{257})ustar",
    "a workbook": rb"\xd0\xcf\x11\xe0|" + _ZIPPED_WORKBOOK,
    "a picture or a PDF": rb"\x89PNG\r\n|\xff\xd8\xff[\xe0\xe1]|%PDF-",
    "a pointer of Git LFS": rb"version https://git-lfs",
    "a web page or XML": rb"\s*<(?i:!doctype|html|\?xml)",
}
# Run lengths can be any letters by chance, but not these.
_LINES_OF_BITS = rb"(\xef\xbb\xbf)?(.*\n)?((([01][,;\t ]?){2,}|shot( [DLM]\d+)*)\r?\n){3}"
_ANY_TEXT = rb"(\xef\xbb\xbf)?[\t\r\n -~]{64,}\Z|\xff\xfe([\t\r\n -~]\0){32}"


class Source(contextlib.ExitStack):
    """It prints as its name.

    Attributes:
        file: Its bytes.
        format: The one that is given, or else its suffix's, its header's, or the fallback.
        is_plain: Whether it is a file on the disk, as it stands.
    """

    def __init__(self, path: PathLike, format: str | None, fallback: str | None = None) -> None:
        super().__init__()
        self._name = "standard input" if path == "-" else str(path)
        with contextlib.ExitStack() as stack:
            raw = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            self.is_plain = path != "-" and raw.seekable()
            self._start(raw)
            while re.match(rb"\x1f\x8b\x08[\0-\x1f]", self._head):
                self.is_plain = False
                self._start(gzip.GzipFile(fileobj=self.file))
            self.format = self._format(format, fallback)
            self.push(stack.pop_all())

    def __str__(self) -> str:
        return self._name

    def _start(self, raw: Any) -> None:
        stream = _Replayed(raw, self._name)
        self._head, self.file = stream.head, io.BufferedReader(stream, 2**16)

    def _format(self, given: str | None, fallback: str | None) -> str:
        formats, head = parts.names("record format"), self._head
        suffix = Path(self._name.lower().removesuffix(".gz")).suffix[1:]
        suffix = _SUFFIXES.get(suffix, suffix)
        foreign = [name for name, mark in _FOREIGN.items() if re.match(mark, head)]
        for name in foreign + ["a pickle, which is never opened"] * _is_pickle(head):
            raise ValueError(
                f"{self} is {name}, by its header; save its shots as one of {', '.join(formats)}"
            )
        own = next((name for name, mark in _SELF_NAMED.items() if re.match(mark, head)), None)
        chosen = given or (suffix if suffix in formats else own or fallback)
        if chosen is None:
            raise ValueError(
                f"cannot tell the format of {self} from its name; give --format {'|'.join(formats)}"
            )
        checks.one_of("format", chosen, formats)
        if own not in (None, chosen):
            raise ValueError(f"{self} is not {chosen}: its header says {own}; give --format {own}")
        is_text = re.match(_LINES_OF_BITS, head) or (chosen != "r8" and re.match(_ANY_TEXT, head))
        if chosen in _BINARY_FORMATS and is_text:
            raise ValueError(f"{self} is text, not {chosen}; give --format 01, hits, dets or csv")
        return chosen


def _is_pickle(head: bytes) -> bool:
    """Its mark is too short to go by alone. Listing the first opcodes runs none of them."""
    try:
        marked = head[:1] == b"\x80" and head[1:2] in (b"\2", b"\3", b"\4", b"\5")
        return marked and len(list(islice(pickletools.genops(head), 4))) == 4
    except ValueError:
        return False


class _Replayed(io.RawIOBase):
    """A stream whose first bytes are known, even if it is a pipe."""

    def __init__(self, stream: Any, name: str) -> None:
        self._stream, self._name = stream, name
        self.head = self._waiting = self._read(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._waiting = self._waiting[: len(buffer)], self._waiting[len(buffer) :]
        data = data or self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _read(self, size: int) -> bytes:
        try:
            return self._stream.read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{self._name} is a damaged or truncated gzip file: {error}") from None

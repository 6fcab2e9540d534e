"""Text that any console can show."""

import codecs
import sys
from typing import Any

PLAIN = "jaxqec-plain"  # The name of an error handler, for `str.encode` and for streams.
_SPELLINGS = {"±": "+/-", "≥": ">=", "≤": "<=", "−": "-", "·": "*", "×": "x", "…": "...", "µ": "u"}


def _spell(error: Any) -> tuple[str, int]:
    signs = error.object[error.start : error.end]
    spelled = "".join(_SPELLINGS.get(sign, sign) for sign in signs)
    return spelled.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(PLAIN, _spell)


def printable(text: str) -> str:
    """Return `text` with what standard output cannot encode spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, PLAIN).decode(encoding)

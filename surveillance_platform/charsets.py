"""Bytes to text, in the encodings that the docs list. charset-normalizer says which of them fit."""

import math
from collections.abc import Iterator

from charset_normalizer import CharsetMatch, from_bytes

UTF_8, WINDOWS_1252 = "utf_8", "cp1252"
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def _match(content: bytes, encodings: list[str]) -> CharsetMatch | None:
    """The best of the encodings that fit. Text may look as odd as it likes, and valid UTF-8 is UTF-8."""
    matches = from_bytes(
        content,
        steps=1,
        chunk_size=64,
        threshold=math.inf,
        cp_isolation=encodings,
        preemptive_behaviour=False,
    )
    return next((match for match in matches if match.encoding == UTF_8), matches.best())


def wide_encoding(start: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that a file starts in. Any bytes fit one, so it takes a mark or ASCII."""
    match = _match(start, _WIDE)
    return match.encoding if match and (match.bom or _is_plain(str(match))) else None


def _is_plain(text: str) -> bool:
    return "\0" not in text and 2 * sum(map(str.isascii, text)) > len(text)


def decoded(content: bytes, separator: bytes) -> Iterator[CharsetMatch | None]:
    """Lines or cells, as runs that are each in one encoding: files get joined. None is for one in neither.

    `separator` is the byte that ends each.
    """
    match = _match(content, [UTF_8, WINDOWS_1252])
    is_one_run = match and (match.encoding == UTF_8 or content.decode(errors="ignore").isascii())
    half = len(content) // 2
    cut = max(content.find(separator, half, -1), content.rfind(separator, 0, half)) + 1
    if is_one_run or not cut:
        yield match
    else:
        yield from decoded(content[:cut], separator)
        yield from decoded(content[cut:], separator)


def whole_text(content: bytes) -> str | None:
    """A small file's text, or None if it is in none of the encodings."""
    match = _match(content, _WIDE if wide_encoding(content[:64]) else [UTF_8, WINDOWS_1252])
    return None if match is None else str(match)

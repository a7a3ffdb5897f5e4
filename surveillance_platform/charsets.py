"""Bytes to text, in the encodings that the docs list. charset-normalizer says which of them fit."""

import math

from charset_normalizer import CharsetMatch, from_bytes

UTF_8, WINDOWS_1252 = "utf_8", "cp1252"
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def _match(content: bytes, encodings: list[str]) -> CharsetMatch | None:
    """The best of the encodings that can decode the bytes, however odd the text looks. UTF-8 wins ties."""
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
    """The UTF-16 or UTF-32 encoding that a file starts in, or None.

    Almost any bytes decode as one of them, so we also require a byte-order mark or mostly ASCII text.
    """
    match = _match(start, _WIDE)
    return match.encoding if match and (match.bom or _is_plain(str(match))) else None


def _is_plain(text: str) -> bool:
    return "\0" not in text and 2 * sum(map(str.isascii, text)) > len(text)


def decoded(content: bytes, separator: bytes = b"\n") -> CharsetMatch | None:
    """Lines or cells that are all in UTF-8, or all in Windows-1252. None for anything else.

    UTF-8 also decodes as Windows-1252, with garbled accents, so a mixture of the two is refused.
    """
    match = _match(content, [UTF_8, WINDOWS_1252])
    if match and match.encoding == WINDOWS_1252:
        return (
            None if any(not each.isascii() and is_utf_8(each) for each in content.split(separator)) else match
        )
    return match


def is_utf_8(content: bytes) -> bool:
    return content.decode(errors="ignore").encode() == content


def whole_text(content: bytes) -> str | None:
    """A small file's text, or None if it is not in one of the supported encodings."""
    match = _match(content, _WIDE) if wide_encoding(content[:64]) else decoded(content)
    return None if match is None else str(match)

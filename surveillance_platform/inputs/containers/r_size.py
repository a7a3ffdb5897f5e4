"""Refusing R data that is too large to parse.

rdata makes a Python object of every text and list element, slowly and with no limit. So they are counted
first, by stepping from one object's header to the next, as "Serialization Formats" in R Internals lays out.
"""

import re
import struct

from surveillance_platform.inputs import limits

_XDR = re.compile(rb"(?:RDX[23]\n)?X\n(?=.{16})", re.DOTALL)
_HEADER = struct.Struct(">ii")  # the flags, whose last byte is the type, and then a length if it has one
_SMALLEST = 4  # bytes in an object
# By type: the bytes in each element of a vector; the lists; and any other bytes that follow the flags.
_WIDTHS = {7: 1, 8: 1, 9: 1, 10: 4, 13: 4, 14: 8, 15: 16, 24: 1}
_LISTS = (16, 19, 20)
_EXTRA = {4: 4, 247: 8, 248: 8, 249: 8}
_BYTE_CODE = 21


def check_objects(content: bytes, label: str) -> None:
    """Refuse R data with too many objects, since rdata parses each slowly and with no limit.

    They are counted by stepping over their headers, as "Serialization Formats" in R Internals lays them out.
    In R's rarer formats, and after a compiled function, every four bytes count as an object.
    """
    place = objects = 0
    if len(content) > _SMALLEST * limits.R_OBJECTS.most and (start := _XDR.match(content)):
        version, _, _, encoding = struct.unpack_from(">4i", content, start.end())
        place = start.end() + 12 + (4 + max(encoding, 0) if version == 3 else 0)
        while place + _HEADER.size <= len(content) and objects <= limits.R_OBJECTS.most:
            flags, length = _HEADER.unpack_from(content, place)
            kind, objects = flags & 0xFF, objects + 1
            if kind == _BYTE_CODE or (kind in _LISTS and length > limits.R_OBJECTS.most):
                break
            if kind in _WIDTHS or kind in _LISTS:
                place += _HEADER.size + _WIDTHS.get(kind, 0) * max(length, 0)
            else:
                place += _SMALLEST + _EXTRA.get(kind, 0)
    rest = max(len(content) - place, 0) // _SMALLEST
    limits.R_OBJECTS.check(objects + rest, label, "; save the tables alone, as CSV or Parquet")

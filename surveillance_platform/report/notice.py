"""The notice at the top of a report, which is changed in place when the study fails or its data is late."""

import re
from collections.abc import Sequence
from datetime import datetime

from markupsafe import Markup

HEAD_BYTES = 200_000
"""The notice lies within this many bytes of the start of the file, before the scripts and the data."""

_START, _END = b"<!--notice-->", b"<!--/notice-->"
_REGION = re.compile(re.escape(_START) + b"(.*?)" + re.escape(_END), re.DOTALL)
# The style is inline, since the notice may be added to a page that an earlier release wrote.
_BOX = Markup(
    '<p class="notice" role="alert" style="max-width:none;margin:.6rem 0;padding:.6rem 1rem;color:white;'
    'background:#8f2d00;white-space:pre-line;overflow-wrap:anywhere"{}><b>{}</b> {}</p>'
)


def notice_html(notices: Sequence[tuple[str, str]], due: datetime | None) -> bytes:
    """A box for each heading and text, and a hidden one that the page shows if it is opened after `due`."""
    boxes = [_BOX.format("", heading, text) for heading, text in notices]
    if due:
        boxes.append(_BOX.format(Markup(' hidden data-due="{}"').format(due.isoformat()), "", ""))
    return "".join(boxes).encode(errors="replace")


def notice_in(page: bytes) -> bytes:
    found = _REGION.search(page, 0, HEAD_BYTES)
    return found[1] if found else b""


def with_notice(page: bytes, notice: bytes) -> bytes:
    if found := _REGION.search(page, 0, HEAD_BYTES):
        return page[: found.start(1)] + notice + page[found.end(1) :]
    return page.replace(b"</header>", _START + notice + _END + b"</header>", 1) if notice else page

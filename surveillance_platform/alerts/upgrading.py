"""Bringing `messages.json` to today's format."""

import re
from dataclasses import replace

from surveillance_platform.alerts.outbox import Outbox

FORMAT = 2
_COUNT = re.compile(r"(?<=: )(\d+)(?: to \d+)? events?(?:, against \S+ expected)?")


def upgraded(outbox: Outbox, min_count: int) -> Outbox:
    """Format 1 held small counts and whole errors, in waiting messages and in lines that are told again."""
    if outbox.format < FORMAT:
        for key, (name, *lines) in outbox.told.items():
            kept = lines[:1] if key.startswith('["failure"') else _masked(lines, min_count)
            outbox.told[key] = [name, *kept]
        for each in outbox.pending:
            paragraphs = each.message.body.split("\n\n")[: 1 if each.message.tone == "failure" else None]
            body = "\n\n".join("\n".join(_masked(text.split("\n"), min_count)) for text in paragraphs)
            each.message = replace(each.message, body=body)
        outbox.format = FORMAT
    return outbox


def _masked(lines: list[str], least: int) -> list[str]:
    masked = [
        _COUNT.sub(lambda found: f"fewer than {least} events" if int(found[1]) < least else found[0], line)
        for line in lines
    ]
    return [line for line in masked if masked == lines or not line.startswith("Excess cases")]

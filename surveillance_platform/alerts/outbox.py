"""What people have been told, and the messages that have still to reach an address.

A message is queued in the same write that marks its news as told, and each delivery is saved at once. So a
kill loses no message, and repeats one only if it falls between a delivery and its record.
"""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from surveillance_platform.alerts.addresses import TOO_SLOW, Address, Message

FORMAT = 2
_COUNT = re.compile(r"(?<=: )(\d+)(?: to \d+)? events?(?:, against \S+ expected)?")
LONGEST_PAUSE_MINUTES = 60
OVERTAKEN = "This message was held up. One that was written after it has reached you already."


class Pending(BaseModel):
    """A queued message, with the addresses that have all of it, and the parts that the others have had."""

    message: Message
    delivered: list[str] = []
    parts: dict[str, list[int]] = {}
    overtaken: list[str] = []


class Setback(BaseModel):
    """Why an address last failed. The pause before the next try doubles with each attempt."""

    reason: str
    attempts: int
    tried_at: float

    @property
    def is_resting(self) -> bool:
        return 0 <= time.time() - self.tried_at < 60 * min(2 ** (self.attempts - 2), LONGEST_PAUSE_MINUTES)


class Outbox(BaseModel):
    """The content of `messages.json`. An address appears in it only as its `key`."""

    model_config = ConfigDict(extra="forbid")

    format: int = 1
    told: dict[Annotated[str, Field(pattern=r"^\[.+\]$")], Annotated[list[str], Field(min_length=1)]]
    pending: list[Pending] = []
    setbacks: dict[str, Setback] = {}

    def deliver(self, addresses: Sequence[Address], save: Callable[[], None], pauses: bool) -> None:
        """With `pauses`, an address that failed a short while ago is skipped."""
        for address in addresses:
            last = self.setbacks.get(address.key)
            if pauses and last and last.is_resting:
                continue
            if reason := self._deliver_to(address, save):
                attempts = last.attempts + 1 if last else 1
                self.setbacks[address.key] = Setback(reason=reason, attempts=attempts, tried_at=time.time())
            else:
                self.setbacks.pop(address.key, None)
        keys = {address.key for address in addresses}
        self.pending = [each for each in self.pending if not keys <= set(each.delivered)]
        self.setbacks = {key: setback for key, setback in self.setbacks.items() if key in keys}
        save()

    def _deliver_to(self, address: Address, save: Callable[[], None]) -> str | None:
        """Send its messages in order, carrying on past a failure. Returns the last failure's reason."""
        owed = [each for each in self.pending if address.key not in each.delivered]
        failed, reason = list[Pending](), None
        for each in owed:
            # Waiting for a silent server once for every message would hold up the run.
            is_passed_over = reason == TOO_SLOW and each is not owed[-1]
            if fault := reason if is_passed_over else _send(each, address, save):
                failed, reason = [*failed, each], fault
                continue
            each.delivered.append(address.key)
            for earlier in failed:
                earlier.overtaken = sorted({*earlier.overtaken, address.key})
            save()
        return reason

    def undelivered(self, addresses: Sequence[Address]) -> list[str]:
        """A sentence for each address that is owed a message."""
        owed = {
            each: sum(each.key not in pending.delivered for pending in self.pending) for each in addresses
        }
        return [
            f"{count} message{'' if count == 1 else 's'} could not be delivered to {address.label}: "
            f"{self.setbacks[address.key].reason}. Delivery will be tried again."
            for address, count in owed.items()
            if count and address.key in self.setbacks
        ]


def _send(pending: Pending, address: Address, save: Callable[[], None]) -> str | None:
    """Send the parts that the address has not had. Returns the last failure's reason."""
    reason, had = None, pending.parts.get(address.key, [])
    for number, part in enumerate(address.parts(pending.message)):
        if number in had or reason == TOO_SLOW:
            continue
        if address.key in pending.overtaken:
            part = replace(part, body=f"{part.body}\n\n{OVERTAKEN}")
        if fault := address.send(part):
            reason = fault
        else:
            pending.parts[address.key] = had = [*had, number]
            save()
    return reason


def upgraded(outbox: Outbox, min_count: int) -> Outbox:
    """Migrate format 1, which held small counts and whole errors that may no longer be sent."""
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

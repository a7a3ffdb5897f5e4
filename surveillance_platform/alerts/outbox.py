"""What people have been told, and the messages that have still to reach an address.

A message and what it tells enter in one write, and each delivery is written down as soon as it is made. So a
kill loses no message, and repeats one only if it falls between a delivery and its record.
"""

import time
from collections.abc import Callable, Sequence
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from surveillance_platform.alerts.addresses import Address, Message

LONGEST_PAUSE_MINUTES = 60


class Pending(BaseModel):
    message: Message
    delivered: list[str] = []


class Setback(BaseModel):
    reason: str
    attempts: int
    tried_at: float

    @property
    def is_resting(self) -> bool:
        return 0 <= time.time() - self.tried_at < 60 * min(2 ** (self.attempts - 2), LONGEST_PAUSE_MINUTES)


class Outbox(BaseModel):
    """`delivered` and `setbacks` know an address by its key."""

    model_config = ConfigDict(extra="forbid")

    told: dict[Annotated[str, Field(pattern=r"^\[.+\]$")], Annotated[list[str], Field(min_length=1)]]
    pending: list[Pending] = []
    setbacks: dict[str, Setback] = {}

    def deliver(self, addresses: Sequence[Address], save: Callable[[], None], pauses: bool) -> None:
        """Each address gets its messages in order, until one fails. With `pauses`, it then rests."""
        for address in addresses:
            for each in (each for each in self.pending if address.key not in each.delivered):
                last = self.setbacks.get(address.key)
                if pauses and last and last.is_resting:
                    break
                if reason := address.send(each.message):
                    attempts = last.attempts + 1 if last else 1
                    self.setbacks[address.key] = Setback(
                        reason=reason, attempts=attempts, tried_at=time.time()
                    )
                    break
                each.delivered.append(address.key)
                self.setbacks.pop(address.key, None)
                save()
        keys = {address.key for address in addresses}
        self.pending = [each for each in self.pending if not keys <= set(each.delivered)]
        self.setbacks = {key: setback for key, setback in self.setbacks.items() if key in keys}
        save()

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

"""A message, and the parts that it is sent in where a service takes only so much."""

import textwrap
from dataclasses import dataclass, replace

_NUMBERING = len(" (999/999)")


@dataclass(frozen=True)
class Message:
    """`tone` is one of Apprise's types, which some services show as a colour."""

    title: str
    body: str
    tone: str = "warning"

    def parts(self, most: int) -> list["Message"]:
        """Each has at most so many characters, with its title. A paragraph stays whole if it can."""
        if len(self.title) + len(self.body) <= most:
            return [self]
        room, bodies = max(most - len(self.title) - _NUMBERING, most // 2), list[str]()
        for paragraph in self.body.split("\n\n"):
            for piece in textwrap.wrap(paragraph, room, expand_tabs=False, replace_whitespace=False):
                if bodies and len(joined := f"{bodies[-1]}\n\n{piece}") <= room:
                    bodies[-1] = joined
                else:
                    bodies.append(piece)
        return [
            replace(self, title=f"{self.title} ({number}/{len(bodies)})", body=body)
            for number, body in enumerate(bodies, 1)
        ]

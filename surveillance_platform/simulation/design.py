"""The sizes of the paper's simulation. Each is a flag of `surveil simulate`."""

from dataclasses import dataclass, field, fields
from math import isfinite
from typing import Any

from surveillance_platform.errors import UsageError

_MOST_CELLS = 1_000_000_000


def _size(default: float, meaning: str, least: float = 1) -> Any:
    return field(default=default, metadata={"meaning": meaning, "least": least})


def flag(name: str) -> str:
    """The command-line flag of a field of `Design`."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Design:
    """The defaults are those of Pan and Bu's paper and, where it is silent, of their published code."""

    seed: int = _size(1, "Seed of every random number.", least=0)
    patients: int = _size(600, "Patients.")
    exposures: int = _size(4, "Exposures. Each patient has from one to all of them.")
    controls: int = _size(50, "Negative control outcomes.", least=0)
    outcomes: int = _size(5, "Outcomes of interest.")
    rank: int = _size(2, "Rank of the true effects, and of the study's model.")
    looks: int = _size(12, "Periods of cumulative data, evenly spaced.")
    days: int = _size(60, "Days of observation.")
    min_window: int = _size(3, "Shortest exposure window, in days.")
    max_window: int = _size(7, "Longest exposure window, in days.")
    baseline_rate: float = _size(1.0, "Events per unexposed person-day.", least=1e-9)
    effect_size: float = _size(
        0.1, "SD of each true factor entry. True theta has SD sqrt(rank) times its square.", least=0
    )
    mu_sd: float = _size(0.2, "SD of mu, the true centre of each exposure's bias.", least=0)
    min_tau: float = _size(0.1, "Least tau, the true SD of an exposure's bias.", least=0)
    max_tau: float = _size(0.3, "Greatest tau.", least=0)

    def __post_init__(self) -> None:
        for size in fields(self):
            value, least = getattr(self, size.name), size.metadata["least"]
            if not isfinite(value) or value < least:
                raise UsageError(f"{flag(size.name)} must be a number of at least {least:g}, not {value}")
        if self.patients * self.exposures * self.days > _MOST_CELLS:
            raise UsageError(f"--patients times --exposures times --days cannot be more than {_MOST_CELLS:,}")
        ordered = (
            ("min_window", "max_window"),
            ("max_window", "days"),
            ("looks", "days"),
            ("min_tau", "max_tau"),
        )
        for smaller, larger in ordered:
            low, high = getattr(self, smaller), getattr(self, larger)
            if low > high:
                raise UsageError(f"{flag(smaller)} ({low}) cannot be more than {flag(larger)} ({high})")

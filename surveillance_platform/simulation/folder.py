"""A simulated study and its true parameters, and how they are written as an ordinary study folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from surveillance_platform.errors import UsageError
from surveillance_platform.inputs.truth import BIAS_FILE, EFFECTS_FILE
from surveillance_platform.study.folder import SETTINGS_FILE

DECIMALS = 6


@dataclass(frozen=True)
class SimulatedStudy:
    """The text of `study.toml`, cumulative counts for every period, names, and the truth."""

    toml: str
    counts: pl.DataFrame
    exposure_names: pl.DataFrame
    outcome_names: pl.DataFrame
    true_effects: pl.DataFrame
    true_bias: pl.DataFrame


def write_study(simulated: SimulatedStudy, folder: Path) -> None:
    """Write the study into a new or empty folder, with one file of counts for each period."""
    periods = simulated.counts.partition_by("period_id", as_dict=True)
    stems = {key: key[0] if isinstance(key[0], str) else f"period_{key[0]:02}" for key in periods}
    frames = {f"inbox/{stems[key]}.csv": counts for key, counts in periods.items()} | {
        "inbox/exposure_names.csv": simulated.exposure_names,
        "inbox/outcome_names.csv": simulated.outcome_names,
        EFFECTS_FILE: simulated.true_effects,
        BIAS_FILE: simulated.true_bias,
    }
    write_folder(frames, simulated.toml, folder)


def write_folder(frames: Mapping[str, pl.DataFrame], toml: str, folder: Path) -> None:
    """Write each frame as CSV, by its path within a new or empty folder, and then the settings."""
    try:
        if folder.exists() and any(folder.iterdir()):
            raise UsageError(f"{folder} is not empty; name a new folder, so that nothing is overwritten")
        for name, frame in frames.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("wb") as stream:
                frame.write_csv(stream)
        # Last, so that a folder left half written is not taken for a study.
        (folder / SETTINGS_FILE).write_bytes(toml.encode())
    except OSError as error:
        raise UsageError(f"{folder} cannot be written: {error.strerror}") from None


@dataclass(frozen=True)
class Truth:
    """`mu` and `tau` are by exposure; `theta` and `bias` by exposure, then outcome."""

    exposure_ids: Sequence[str]
    outcome_ids: Sequence[str]
    mu: np.ndarray
    tau: np.ndarray
    theta: np.ndarray
    bias: np.ndarray

    @property
    def beta(self) -> np.ndarray:
        return self.theta + self.bias

    def effects_table(self) -> pl.DataFrame:
        return pl.DataFrame(
            {
                "exposure_id": np.repeat(self.exposure_ids, len(self.outcome_ids)),
                "outcome_id": np.tile(self.outcome_ids, len(self.exposure_ids)),
                "theta": self.theta.ravel().round(DECIMALS),
                "beta": self.beta.ravel().round(DECIMALS),
            }
        )

    def bias_table(self) -> pl.DataFrame:
        return pl.DataFrame(
            {"exposure_id": self.exposure_ids, "mu": self.mu.round(DECIMALS), "tau": self.tau.round(DECIMALS)}
        )

"""Simulated patients as a study: line lists, settings that suit them, and the truth."""

import json
from pathlib import Path

import polars as pl

from surveillance_platform.inputs.truth import EFFECTS_FILE
from surveillance_platform.simulation.folder import write_folder
from surveillance_platform.simulation.patients import RISK_WINDOW, START, Population, simulate_patients

_CUTS = "age_cuts = [18, 40, 65]"
DESIGNS = {
    "historical": ("history = [2019-01-01, 2019-12-31]", 'strata = ["age", "sex"]', _CUTS),
    "scri": ("control_window = [29, 56]",),
    "concurrent": ("control_window = [29, 56]", 'strata = ["age", "sex"]', _CUTS),
    "sccs": ("other_windows = [[-30, -1]]", _CUTS, 'season = "month"'),
}


def records_toml(population: Population, design: str) -> str:
    biases = ", ".join(population.biases) or "none"
    lines = [
        f'description = "Simulated patients, with seed {population.seed}. Their biases: {biases}."',
        'preset = "robust"',
        "\n[records]",
        f'design = "{design}"',
        f"start = {START}",
        f"end = {population.end}",
        f"risk_window = {list(RISK_WINDOW)}",
        *DESIGNS[design],
        "washout_days = 0  # the simulated events recur independently",
        "\n[monitor]",
        f"outcomes = {json.dumps(population.outcome_ids[: population.outcomes])}",
        'negative_controls = "rest"',
        "\n[signal]",
        f"looks = {population.looks}",
    ]
    return "\n".join([*lines, ""])


def write_records_study(population: Population, design: str, folder: Path) -> None:
    pairs = pl.DataFrame({"exposure_id": population.exposure_ids}).join(
        pl.DataFrame({"outcome_id": population.outcome_ids}), how="cross", maintain_order="left_right"
    )
    frames = {f"inbox/{name}.csv": rows for name, rows in simulate_patients(population)._asdict().items()}
    frames[EFFECTS_FILE] = pairs.with_columns(theta=population.log_rate_ratios().ravel())
    write_folder(frames, records_toml(population, design), folder)

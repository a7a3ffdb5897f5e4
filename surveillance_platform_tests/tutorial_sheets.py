"""The tutorial's two workbooks, which hold the demo's counts. Run this module to write them again."""

from pathlib import Path

import polars as pl

from surveillance_platform.simulation.demo import simulate_demo

FOLDER = Path(__file__).parents[1] / "docs/tutorial"


def sheets():
    demo = simulate_demo()
    rows = (
        demo.counts.join(demo.exposure_names, on="exposure_id", maintain_order="left")
        .join(demo.outcome_names, on="outcome_id", maintain_order="left")
        .select(
            Month="period_id",
            Vaccine="exposure_name",
            Outcome="outcome_name",
            Observed="observed",
            Expected="expected",
            Doses="doses",
        )
    )
    return {
        "to-october.xlsx": rows.filter(pl.col("Month") <= "2025-10"),
        "november.xlsx": rows.filter(Month="2025-11"),
    }


if __name__ == "__main__":
    for name, rows in sheets().items():
        rows.write_excel(FOLDER / name, "Counts", autofit=True, freeze_panes="A2")

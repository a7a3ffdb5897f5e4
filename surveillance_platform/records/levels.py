"""The levels of dose, age and sex that an analysis is broken down by. A cell has one level of each."""

from collections.abc import Collection
from itertools import pairwise, product

import polars as pl

from surveillance_platform.inputs.ids import id_order
from surveillance_platform.records.sources.traits import SEXES
from surveillance_platform.records.windows import bands_at
from surveillance_platform.study.records_settings import AGE, OLDEST, SEX, RecordsSettings
from surveillance_platform.tables.follow_up import DOSE, UNKNOWN

_AGE_CUTS = (5, 12, 18, 30, 50, 65)


class Levels:
    """`names` has a row for each level, by its number. `members.sql` numbers the cells."""

    def __init__(self, settings: RecordsSettings, doses: Collection[str]) -> None:
        days = settings.age_cuts_days
        years = () if days else settings.age_cuts or _AGE_CUTS
        ages = _spans(days, 0, None, " days") if days else _spans(years, *settings.ages)
        own = {DOSE: [UNKNOWN, *doses], AGE: [UNKNOWN, *ages], SEX: [UNKNOWN, *SEXES.values()]}
        order = {**own, DOSE: [UNKNOWN, *sorted(doses, key=id_order)]}
        rows = [
            (name, each, (order[name].index(each) - 1) % len(own[name])) for name in own for each in own[name]
        ]
        self.names = pl.DataFrame(rows, ["variable", "level", "position"], orient="row")
        self.bands = bands_at(years, days)
        self.sizes = dict(zip(("n_doses", "n_ages", "n_sexes"), map(len, own.values()), strict=True))
        self.sizes |= {"n_cells": len(own[DOSE]) * len(own[AGE]) * len(own[SEX]), "n_levels": len(rows)}

        is_shared = {DOSE: True, AGE: settings.has_bands, SEX: SEX in settings.stratum_columns}
        places = [(at, name, place) for at, name in enumerate(own) for place in range(len(own[name]))]
        cells = [
            (
                cell,
                level,
                held[at] == place,
                is_shared[name] or held[at] == place,
                level - place * is_shared[name],
            )
            for cell, held in enumerate(product(*(range(len(each)) for each in own.values())))
            for level, (at, name, place) in enumerate(places)
        ]
        self.cells = pl.DataFrame(cells, ["cell", "level", "holds", "is_matched", "match"], orient="row")


def _spans(cuts: tuple[int, ...], youngest: int, oldest: int | None, unit: str = "") -> list[str]:
    """Each band's name, within the ages that the analysis takes."""
    ends = [(max(low, youngest), high - 1) for low, high in pairwise((0, *cuts))]
    ends = [(low, min(high, oldest or high)) for low, high in ends] + [
        (max(cuts[-1], youngest), oldest or OLDEST)
    ]
    return [
        f"{low}{unit} and over" if at == len(cuts) and high == OLDEST else f"{low} to {high}{unit}"
        for at, (low, high) in enumerate(ends)
    ]

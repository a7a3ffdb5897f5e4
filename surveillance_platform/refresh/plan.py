"""What a study's folder asks for at this moment: its settings, its input, and the pairs of each period.

A period's rows wait on disk, under the hashes that say whether they are needed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import polars as pl

from surveillance_platform.analysis.compute import code_hash
from surveillance_platform.analysis.fitting.fingerprints import (
    bias_fingerprint,
    effects_fingerprint,
    frame_hash,
    interest_hash,
)
from surveillance_platform.analysis.monitored import (
    nothing_asked_for,
    period_counts,
    period_likelihoods,
    period_sets,
    require_data,
    with_overlaps_as_fitted,
)
from surveillance_platform.errors import InputError
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.frame_zip import load_frames, save_frames
from surveillance_platform.inputs.spans import LostSpan, Reading, Span, chained
from surveillance_platform.inputs.truth import read_truth
from surveillance_platform.records.reading import When, read_study, read_study_in_spans
from surveillance_platform.report.period_text import name_periods, period_labels
from surveillance_platform.study import Settings, Study

Rows = dict[str, pl.DataFrame]
_TABLES = ("likelihoods", "monitored_set", "pair_counts")


@dataclass(frozen=True)
class PeriodPlan:
    """The `rows` that one period is fitted on, by table, and the hashes that follow from them."""

    settings: Settings
    rows: Callable[[], Rows]
    likelihoods_hash: str
    monitored_hash: str
    counts_hash: str
    bias: str
    interest_hash: str

    def effects(self, model: str, rank: int | None = None) -> str:
        return effects_fingerprint(self.interest_hash, self.bias, self.settings, model, rank)


@dataclass(frozen=True)
class Plan:
    """`outline` is the data less its likelihoods and counts. `periods` is in rising order, never empty."""

    study: Study
    outline: StudyData
    truth: dict[str, pl.DataFrame]
    periods: dict[int, PeriodPlan]

    @property
    def settings(self) -> Settings:
        return self.study.settings

    @property
    def names(self) -> dict[str, pl.DataFrame]:
        return {"exposure_names": self.outline.exposure_names, "outcome_names": self.outline.outcome_names}

    def name(self, periods: list[int]) -> str:
        """These periods, as the input writes them."""
        return name_periods(periods, period_labels(self.outline.periods))

    @cached_property
    def data(self) -> StudyData:
        """All periods at once."""
        data = read_study(self.study, "if_changed")
        if not data.files.equals(self.outline.files):
            raise _changed(self.study)
        return data


def load_plan(study: Study, reads_records: When = "now") -> Plan:
    """Read and validate all that the user wrote, before anything stored is touched."""
    try:
        return _plan(study, read_study_in_spans(study, code_hash(), reads_records))
    except LostSpan:
        return _plan(study, read_study_in_spans(study, code_hash(), reads_records))


def _plan(study: Study, reading: Reading) -> Plan:
    outline, folder = reading.outline, study.private / "plan"
    if outline.is_undated:
        signal = study.settings.signal.for_one_look()
        study = replace(study, settings=study.settings.model_copy(update={"signal": signal}))
    roles = [frame_hash(frame) for frame in (outline.flags, outline.comparisons)]
    paths = [
        folder / chained(code_hash(), study.settings.model_dump_json(), span.key, *roles)
        for span in reading.spans
    ]
    periods: dict[int, PeriodPlan] = {}
    # The last span has every pair, so it goes first, and settles whether the roles can be told.
    for span, path in reversed([*zip(reading.spans, paths, strict=True)]):
        held = None
        if kept := load_frames(path, ()):
            hashes = kept[0]
        else:
            held = dict(_period_rows(study, outline, span, is_last=span is reading.spans[-1]))
            hashes = {period: _hashes(rows, study.settings) for period, rows in held.items()}
            frames = {f"{period}/{name}": rows[name] for period, rows in held.items() for name in _TABLES}
            held = None if save_frames(path, hashes, frames) else held
        for period, own in hashes.items():
            rows = (
                partial(held.__getitem__, period) if held else partial(_kept_rows, study, path, period, own)
            )
            periods[int(period)] = PeriodPlan(study.settings, rows, *own)
    if not periods:
        raise nothing_asked_for(study)
    with suppress(OSError):
        for path in set(folder.iterdir()) - set(paths):
            path.unlink()
    return Plan(study, outline, read_truth(study), dict(sorted(periods.items())))


def _period_rows(study: Study, outline: StudyData, span: Span, is_last: bool) -> Iterator[tuple[str, Rows]]:
    data, settings = span.load(), study.settings
    if is_last:
        require_data(data, study)
    likelihoods, counts = span.own(data.likelihoods), span.own(data.counts)
    for period, monitored in period_sets(likelihoods, outline, settings):
        own = period_likelihoods(likelihoods, period, settings)
        shown = with_overlaps_as_fitted(period_counts(counts, period, settings), own, monitored)
        yield str(period), dict(zip(_TABLES, (own, monitored, shown), strict=True))


def _hashes(rows: Rows, settings: Settings) -> list[str]:
    fitted = rows["likelihoods"], rows["monitored_set"]
    return [*map(frame_hash, rows.values()), bias_fingerprint(*fitted, settings), interest_hash(*fitted)]


def _kept_rows(study: Study, path: Path, period: str, hashes: list[str]) -> Rows:
    """If they have been lost or damaged since, they are worked out again."""
    if kept := load_frames(path, [f"{period}/{name}" for name in _TABLES]):
        return dict(zip(_TABLES, kept[1].values(), strict=True))
    path.unlink(missing_ok=True)
    again = load_plan(study, "if_changed").periods.get(int(period))
    if again is None or again != PeriodPlan(study.settings, again.rows, *hashes):
        raise _changed(study)
    return again.rows()


def _changed(study: Study) -> InputError:
    return InputError(f"the input of {study.folder} changed during the run; run it again")

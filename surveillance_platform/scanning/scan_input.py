"""What a study gives its scan at each period: the counts, the tree, the controls and a share of alpha.

A period's result depends on nothing that is later, so a new period changes no earlier alert.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits.fingerprints import frame_hash
from surveillance_platform.analysis.monitored import CELL, period_likelihoods
from surveillance_platform.analysis.sequential.spending import share_spent
from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.hashes import digest
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.codes import looks_like_code
from surveillance_platform.inputs.ids import is_total
from surveillance_platform.inputs.issues import Issues, counted, listed
from surveillance_platform.inputs.study_data import UNLIMITED
from surveillance_platform.records.reading import source_files
from surveillance_platform.scanning.cells import Counts
from surveillance_platform.scanning.files import read_tree
from surveillance_platform.scanning.tree import ROOT, Tree, check_links, links_above, under_prefixes, within
from surveillance_platform.study import Study
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.inputs import CONTROL, INPUT_ISSUES

_AMOUNTS = Counts._fields
_MOST_MONITORED = 10  # codes, of an alert on counts


class ScanInput:
    """`data` is the study's, with the scan's own warnings among its issues."""

    def __init__(self, data: StudyData, study: Study, periods: Sequence[int]) -> None:
        assert study.settings.scan is not None
        self.settings, self.scan, self._periods = study.settings, study.settings.scan, periods
        self._issues, self.data = Issues(), data
        self._rows = data.diagnoses if self.settings.records.design else self._counts()
        file = self.scan.file
        self._given = read_tree(source_files(study)[file], file) if file else data.links
        self._links, self._nodes = self._tree()
        names = pl.concat([each["outcome_id", "outcome_name"] for each in (self._given, data.outcome_names)])
        self.names = names.drop_nulls().unique("outcome_id", keep="first")
        self.names.columns = ["node_id", "node_name"]
        self.alphas = self._spend_alpha()
        self.data = replace(data, issues=INPUT_ISSUES.conform(pl.concat([data.issues, self._issues.frame()])))

    def description(self) -> str:
        cells = self.cells(self._periods[-1])
        codes, exposures = (cells[name].n_unique() for name in ("outcome_id", "exposure_id"))
        how = "calibrated" if self.scan.calibrated else "not corrected for bias"
        return f"The scan, {how}, has {counted(codes, 'code')} and {counted(exposures, 'exposure')}."

    def fingerprint(self, period: int) -> str:
        """Of all that a period's scan depends on, but for the code."""
        cells = self.cells(period)
        codes = cells["outcome_id"].unique()
        links = pl.DataFrame() if self._links is None else links_above(codes, self._links)
        names = self.names.filter(pl.col("node_id").is_in(codes.implode())).sort("node_id")
        controls = {each: self._controls(each) for each in self.alphas[period]}
        rule = self.scan, self.settings.signal_at(period).min_events, self.settings.sampler.seed
        frames = map(frame_hash, (cells, links, names))
        return digest(*frames, self.alphas[period], controls, rule, self.settings.input.codes)

    def tree_of(self, cells: pl.DataFrame) -> tuple[Tree, pl.DataFrame, np.ndarray]:
        """For one exposure's cells: their tree, the cells as it spells them, and which nodes are controls."""
        ids, spelled = cells["outcome_id"].unique(), self._nodes
        if self._links is None:
            links, spelled, _ = under_prefixes(ids.to_list(), self.settings.input.codes)
            cells = cells.with_columns(pl.col("outcome_id").replace(spelled))
        else:
            links = links_above(ids, self._links)
        tree = Tree.of(links, cells["outcome_id"].unique().sort())
        controls = [spelled.get(each, each) for each in self._controls(cells["exposure_id"][0])]
        return tree, cells, tree.covered_by(controls)

    def monitor_as(self, node: str, codes: list[str]) -> list[str]:
        """What a study must list to monitor a node that has these codes so far."""
        if not self.settings.records.design:
            return codes[:_MOST_MONITORED]
        if self._links is None:
            return sorted(codes) if node == ROOT or codes == [node] else [f"{node}*"]
        if not self.scan.file:
            return [node]  # a concept, which brings its descendants
        found, level = list[str](), {node}
        while level:  # down to the leaves, or to ICD codes, which bring their subcodes
            opened = [each for each in level if not looks_like_code(each)]
            links = self._given.filter(pl.col("parent_id").is_in(opened))
            found += level - ({*links["parent_id"]} - {*codes})
            level = {*links["outcome_id"]}
        return sorted({*found})

    def cells(self, period: int) -> pl.DataFrame:
        """Every exposure's counts, in an order that does not depend on the input's."""
        if self.settings.records.design:
            rows = self._rows.filter(pl.col("since") <= period, pl.col("until") > period)
        else:
            rows = period_likelihoods(self._rows, period, self.settings).with_columns(
                day=pl.lit(None, pl.Int64)
            )
        rows = rows.with_columns(pl.col("outcome_id").replace(self._nodes))
        return rows.select(*PAIR, "day", *_AMOUNTS).sort(pl.all())

    def _counts(self) -> pl.DataFrame:
        """The input's counts, of every outcome, whether or not it is monitored."""
        data, key, monitored = self.data, ["period_id", *CELL], self.settings.monitor.exposures
        times = data.likelihoods.select(*key, ratio=pl.col("person_time") / pl.col("comparator_person_time"))
        rows = data.counts.join(times, on=key, nulls_equal=True).filter(
            pl.col("period_id") <= self._periods[-1],
            pl.col("exposure_id").is_in(data.exposures_of(monitored)) if monitored else True,
            ~is_total(pl.col("outcome_id")),
        )
        cases, others = pl.col("observed"), pl.col("comparator_observed")
        # Over strata, the crude and the adjusted ratio of person-time may differ. The higher is safer.
        ratio = pl.max_horizontal(
            "ratio", "time_ratio", pl.when(others > 0).then(pl.col("expected") / others)
        )
        compared = pl.coalesce("comparator_observed_max", others)
        nearest = pl.when(others.is_null()).then("expected").otherwise(compared * ratio).round()
        rows = rows.with_columns(
            observed=nearest.clip(cases, pl.coalesce("observed_max", cases)), given=cases
        )
        rows = rows.with_columns(
            expected=pl.when(others.is_null())
            .then("expected")
            .otherwise((cases + compared) * ratio / (1 + ratio)),
            trials=(cases + compared).fill_null(UNLIMITED),
        )
        is_usable = (pl.col("given").is_not_null() & (pl.col("expected") > 0)).fill_null(False)
        if (usable := rows.filter(is_usable)).is_empty():
            raise SettingsError(
                "[scan] needs counts of events, against `expected` or a comparator, and the input has only "
                "estimates or profiles; give the counts, or remove [scan]"
            )
        self._warn(rows.filter(~is_usable), "is not scanned, as it has no counts to compare")
        self._warn(
            usable.drop_nulls("observed_max"),
            "has a masked count, which is scanned as the nearest to `expected`",
        )
        for own in usable.filter(period_id=self._periods[-1]).partition_by("exposure_id"):
            if Counts(*(own[name].to_numpy() for name in _AMOUNTS)).lacks_zeros:
                message = (
                    f"[scan] exposure {own['exposure_id'][0]} has no outcome with 0 events, so its branches "
                    "lack part of their expected counts. Add those rows: without them the calibrated scan "
                    "has less power, and the classic one raises false alerts"
                )
                self._issues.add("warning", SETTINGS_FILE, None, message)
        return usable.select(*key, *_AMOUNTS)

    def _tree(self) -> tuple[pl.DataFrame | None, dict[str, str]]:
        """The links, unless they are the codes' prefixes; and the ids that the tree spells otherwise."""
        ids, name = self._rows["outcome_id"].unique().sort().to_list(), self.scan.file or "concept_ancestor"
        if self.scan.tree in (None, "codes") and not self._given["parent_id"].count():
            if outside := under_prefixes(ids, self.settings.input.codes).outside:
                message = f"[scan] outcome {listed(outside, 5)} is no ICD code, so is straight under the root"
                self._issues.add("info", SETTINGS_FILE, None, message)
            return None, {}
        if not self.scan.file:
            check_links(self._given, name)
        links, nodes, outside = within(ids, self._given)
        if outside and len(outside) == len(ids):
            raise InputError(f"[scan] tree: {name} has none of the input's outcomes; give both the same ids")
        if outside:
            fate = "so is scanned alone, in no branch; add it there"
            self._issues.add(
                "warning", name, None, f"outcome {listed(outside, 5)} is not in the tree, {fate}"
            )
        return links, nodes

    def _warn(self, rows: pl.DataFrame, message: str) -> None:
        if ids := rows["outcome_id"].unique().sort().to_list():
            self._issues.add("warning", SETTINGS_FILE, None, f"[scan] outcome {listed(ids, 5)} {message}")

    def _controls(self, exposure: str) -> list[str]:
        """Those that are listed or flagged. `"rest"` names none, since the scan seeks harms among those."""
        if isinstance(listed_ids := self.settings.monitor.negative_controls, tuple):
            return list(listed_ids)
        own = self.data.roles.filter(pl.col("exposure_id").fill_null(exposure) == exposure, role=CONTROL)
        return own["outcome_id"].unique().sort().to_list()

    def _spend_alpha(self) -> dict[int, dict[str, float]]:
        """By period and exposure: what the plan adds at this look. An exposure's analyses share it evenly."""
        pairs = dict(
            self.data.comparisons.drop_nulls("pair_exposure_id")["exposure_id", "pair_exposure_id"].rows()
        )
        alphas, looks, spent = {}, Counter[str](), defaultdict[str, float](float)
        for period in self._periods:
            rule = self.settings.signal_at(period)
            rule = rule.for_one_look() if self.data.is_undated else rule
            exposures = {
                each: pairs.get(each, each) for each in self.cells(period)["exposure_id"].unique().sort()
            }
            analyses, levels = Counter(exposures.values()), {}
            for pair in analyses:
                looks[pair] += 1
                before, now = share_spent(np.array([looks[pair] - 1, looks[pair]]), rule.looks).tolist()
                left = rule.alpha - spent[pair]
                scale = left / (1 - before) if left > 1e-12 and before < 1 else rule.alpha
                levels[pair] = scale * (now - before)
                spent[pair] += levels[pair]
            alphas[period] = {
                each: round(levels[pair] / analyses[pair], 14) for each, pair in exposures.items()
            }
        return alphas

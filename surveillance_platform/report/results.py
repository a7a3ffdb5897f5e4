"""A study's tables, with the labels and look-ups that every figure needs."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import polars as pl

from surveillance_platform.analysis.decisions.findings import evidence_by_look, open_reviews
from surveillance_platform.analysis.decisions.pairs import PAIR_ID, signals_of_pairs, under_pair_ids
from surveillance_platform.analysis.decisions.signals import (
    latest_fitted_period,
    signal_probability,
    standing_signals,
)
from surveillance_platform.escapes import one_line
from surveillance_platform.inputs.issues import listed
from surveillance_platform.report.period_text import chosen_periods, period_labels
from surveillance_platform.scanning.hypotheses import hypotheses
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK, PAIR, TABLES
from surveillance_platform.tables.declaration import ANALYSIS
from surveillance_platform.tables.evaluation import EVALUATION_TABLES
from surveillance_platform.tables.findings import CLOSING, FINDINGS

STANDING_TABLES = (
    *("exposure_names", "outcome_names", "input_issues", "comparisons", "periods", "true_effects"),
    *("monitored_set", "bias_posterior", "control_influence", "factor_posterior", "pairwise_posterior"),
    *("systematic_error", "sequential_tests", "signals", "needs_attention", "signal_history"),
    *("pair_findings", "signal_reviews", "scan_alerts"),
)
"""The tables that the verdict and the warnings need."""
REPORT_TABLES = (
    *STANDING_TABLES,
    *("input_files", "true_bias", "record_attrition", "pair_diagnostics", "bias_family_scores"),
    *("endpoint_precision", "rank_posterior", "database_spread", "study_changes", "fits", "study_settings"),
    *("onset_days", "onset_clusters", "subgroup_estimates", "related_exposures"),
    *(table.name for table in EVALUATION_TABLES),
)
"""The tables that the report loads at the start. It reads parts of the others through `Results.rows`."""

MOST_PERIODS, MOST_DETAILED_PERIODS = 26, 16
BIAS_DRAWS_DRAWN = 400

MODELS = {"factor": "Factor model", "pairwise": "Pairwise model"}
FITS = {"bias": "Bias"} | MODELS
FAULTS = {"no_data": "No data", "few_controls": "Bias assumed", "not_converged": "Not converged"}
OWN_DATA = "Own data alone"
"""The label of a pair's maximum likelihood estimate. "Uncorrected" would mean the posterior of beta."""

# Labels are not collected from these tables, which are long and hold no id that the others lack.
_UNNAMED = ("bias_draws", "effect_draws", "effect_quantiles", "likelihood_grid")
_JAVASCRIPT_KEYS = {
    "constructor",
    "hasOwnProperty",
    "isPrototypeOf",
    "propertyIsEnumerable",
    "toLocaleString",
}
_JAVASCRIPT_KEYS |= {"toString", "valueOf", "__proto__"}
_JAVASCRIPT_KEYS |= {f"__{verb}{kind}__" for verb in ("define", "lookup") for kind in ("Getter", "Setter")}


@dataclass(frozen=True)
class Results:
    """`results[name]` is that table, or an empty one if it was not given."""

    tables: Mapping[str, pl.DataFrame]
    written: Settings

    @cached_property
    def settings(self) -> Settings:
        """The `written` settings, under the rule that is in force at the latest period."""
        latest = latest_fitted_period(self["periods"])
        return self.written.at(latest) if self.written.amendments and latest is not None else self.written

    def __getitem__(self, name: str) -> pl.DataFrame:
        return self.tables[name] if name in self.tables else TABLES[name].empty()

    @property
    def whole(self) -> "Results":
        """The whole study, where this is an excerpt."""
        return self

    @property
    def is_partial(self) -> bool:
        """Whether this is an excerpt that lacks some of the study's pairs."""
        return len(self.findings) < len(self.whole.findings)

    def rows(self, name: str, looks: pl.DataFrame) -> pl.DataFrame:
        """A table's rows for the ids in `looks`: at the periods in `looks`, and perhaps at others."""
        ids = [column for column in looks.columns if column != "period_id"]
        return self[name].join(looks, on=ids, how="semi", maintain_order="left")

    def named(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Add the label and the sort order of each id: `exposure`, `exposure_order`, and so for outcomes."""
        for kind, labels in self.labels.items():
            if f"{kind}_id" in frame.columns:
                frame = frame.join(labels, on=f"{kind}_id", how="left", maintain_order="left")
        return frame

    def in_panels(self, frame: pl.DataFrame) -> pl.DataFrame:
        """As `named`, and add `panel` and `panel_order`. A panel is one exposure in one database."""
        database = pl.col("database_id").replace(self.databases)
        return self.named(frame).with_columns(
            panel=pl.concat_str("exposure", database, separator=" · ", ignore_nulls=True),
            panel_order=pl.struct("exposure_order", "database_id").rank("dense"),
        )

    @cached_property
    def posterior(self) -> pl.DataFrame:
        """Both models' posteriors, with `model` and their names."""
        both = [self[f"{model}_posterior"].with_columns(model=pl.lit(model)) for model in MODELS]
        return self.named(pl.concat(both, how="diagonal"))

    def with_signal_probability(self, posterior: pl.DataFrame, model: str) -> pl.DataFrame:
        """Add the `probability` that the probability rule uses to rows of one model's posterior."""
        return signal_probability(model, posterior, self["effect_quantiles"], self.written)

    @cached_property
    def periods(self) -> list[int]:
        """The study's periods, in order."""
        names = ("monitored_set", *(f"{fit}_posterior" for fit in FITS))
        return sorted({period for name in names for period in self[name]["period_id"].unique()})

    @property
    def shown_periods(self) -> list[int]:
        """The periods that the figures draw."""
        return chosen_periods(self.periods, MOST_PERIODS)

    @property
    def detailed_periods(self) -> list[int]:
        """The shown periods at which whole distributions are drawn, such as violins."""
        return chosen_periods(self.shown_periods, MOST_DETAILED_PERIODS)

    @cached_property
    def sampling(self) -> pl.DataFrame:
        """The worst convergence diagnostics of each `fit` at each period."""
        return pl.concat(
            self[f"{fit}_posterior"]
            .group_by("period_id")
            .agg(
                pl.lit(fit).alias("fit"),
                pl.col("rhat").max(),
                pl.col("ess_bulk", "ess_tail").min(),
                not_converged=(pl.col("status") == "not_converged").sum().cast(pl.Int64),
                fitted_rank=pl.col("fitted_rank").min() if fit == "factor" else pl.lit(None, pl.Int64),
            )
            for fit in FITS
        )

    def when(self, period: int, bare: bool = False) -> str:
        """A period's label: `2025-03`, or `period 3` if it has none. With `bare`, the latter is `3`."""
        return self.dates.get(period, str(period) if bare else f"period {period}")

    def dated(self, column: str = "period_id", bare: bool = False) -> pl.Expr:
        """As `when`, for a column."""
        number = pl.format("{}" if bare else "period {}", column)
        return pl.col(column).replace_strict(self.dates, default=number, return_dtype=pl.String)

    @cached_property
    def dates(self) -> dict[int, str]:
        return period_labels(self["periods"])

    @cached_property
    def looks(self) -> pl.DataFrame:
        """Each pair's evidence at each period."""
        return evidence_by_look(self.tables, self.written)

    @cached_property
    def signals(self) -> pl.DataFrame:
        """The table `signals`, with one row for each pair."""
        return signals_of_pairs(self["signals"])

    @cached_property
    def history(self) -> pl.DataFrame:
        return under_pair_ids(self["signal_history"], self["pair_findings"])

    @cached_property
    def raised(self) -> dict[tuple[str, str], tuple[datetime, int | None]]:
        """By pair: when its signal was really raised, and the study's latest period then."""
        rows = standing_signals(self.history)[*PAIR, "recorded_at", "study_period_id"].rows()
        return {(exposure, outcome): (time, period) for exposure, outcome, time, period in rows}

    @cached_property
    def reviews(self) -> pl.DataFrame:
        return under_pair_ids(self["signal_reviews"], self["pair_findings"])

    @cached_property
    def analysed(self) -> pl.DataFrame:
        """`pair_findings`, under the ids of its pairs. A row's own is `comparison_id`.

        `analysis` names it, and is null unless the exposure has analyses.
        """
        rows = self["pair_findings"].with_columns(pair_exposure_id=PAIR_ID)
        analysis = ANALYSIS.str.strip_prefix(" analysis").str.strip_chars().replace("", None)
        rows = rows.with_columns(
            comparison_id="exposure_id", analysis=analysis, exposure_id="pair_exposure_id"
        )
        return rows.with_columns(pl.col("is_lead").fill_null(True))

    @cached_property
    def findings(self) -> pl.DataFrame:
        """Each pair's lead among `analysed`, with labels, most urgent first.

        It has its pair's first signal, and what is `ruled_out_in_all` of the pair's `n_analyses`.
        """
        strongest = [-pl.col("score")] if self.settings.tested else [-pl.col("probability")]
        limit = pl.col("ruled_out")
        rows = self.analysed.with_columns(
            pl.col("first_period_id").min().over(PAIR),
            n_analyses=pl.len().over(PAIR),
            ruled_out_in_all=pl.when(~limit.has_nulls()).then(limit.max()).over(PAIR),
        )
        return self.named(rows.filter("is_lead")).sort(
            pl.col("finding").cast(pl.Enum(FINDINGS)),
            *strongest,
            -pl.col("rate_ratio_lower"),
            "exposure_order",
            "outcome_order",
            nulls_last=True,
        )

    def analyses_of(self, pairs: pl.DataFrame) -> pl.DataFrame:
        """The ids by which the tables of each period know these pairs: one row for each analysis."""
        own = self.analysed.join(pairs, on=PAIR, how="semi", maintain_order="left")
        return own.select(pl.col("comparison_id").alias("exposure_id"), "outcome_id")

    @cached_property
    def signalled(self) -> pl.DataFrame:
        """The rows of `findings` that have signalled at some period."""
        return self.findings.drop_nulls("first_period_id")

    @cached_property
    def closed(self) -> pl.DataFrame:
        """The rows of `signalled` that a review has closed, and that have not returned."""
        return self.signalled.filter(pl.col("review").is_in(CLOSING))

    @cached_property
    def in_doubt(self) -> pl.DataFrame:
        """The `findings` that need attention, except those that never signalled and a review has closed."""
        is_checked = pl.col("review").is_in(CLOSING).fill_null(False) & pl.col("first_period_id").is_null()
        return self.findings.drop_nulls("doubt").filter(~is_checked)

    @cached_property
    def under_review(self) -> pl.DataFrame:
        """`findings` of the pairs whose review is open. A pair that is no longer monitored has nulls."""
        decided = open_reviews(self.reviews).select(*PAIR, "note", "recorded_at", review="status")
        only_alerts = self.hypotheses.join(self.signalled, on=PAIR, how="anti")
        decided = decided.join(only_alerts, on=PAIR, how="anti", maintain_order="left")
        found = self.findings.drop("review", "^(exposure|outcome)(_order)?$")
        return self.named(decided.join(found, on=PAIR, how="left", maintain_order="left"))

    @cached_property
    def hypotheses(self) -> pl.DataFrame:
        """Each branch that the scan has ever named, with labels. Those that await review come first."""
        comparisons = self["comparisons"]
        alerts = under_pair_ids(self["scan_alerts"].with_columns(comparison_id="exposure_id"), comparisons)
        rows = hypotheses(alerts, under_pair_ids(self["signal_reviews"], comparisons))
        named = rows.join(self.labels["exposure"], on="exposure_id", how="left", maintain_order="left")
        return named.with_columns(pl.coalesce("exposure", "exposure_id"), outcome=self.node_label())

    def node_label(self) -> pl.Expr:
        """For rows of `scan_alerts`: `I40`, or `I40 Acute myocarditis`."""
        name = pl.when(pl.col("node_name") != pl.col("node_id")).then("node_name")
        return pl.concat_str("node_id", name, separator=" ", ignore_nulls=True).str.replace_all(r"\s+", " ")

    @cached_property
    def analyses(self) -> list[str]:
        """What was fitted, in a line for each analysis."""
        fitted = self["comparisons"].join(
            self["monitored_set"], on="exposure_id", how="semi", maintain_order="left"
        )
        return analysis_lines(fitted, dict(self.labels["exposure"]["exposure_id", "exposure"].rows()))

    @cached_property
    def latest_by_pair(self) -> pl.DataFrame:
        """The rows of `posterior` at each pair's last period with data; failing that, at its last period."""
        period = pl.col("period_id")
        with_data = period.filter(pl.col("status") != "no_data").max()
        return self.posterior.filter(period == with_data.fill_null(period.max()).over(PAIR))

    @cached_property
    def latest_looks(self) -> pl.DataFrame:
        """Each exposure's last period with data on an outcome of interest; failing that, its last period."""
        period = pl.col("period_id")
        with_data = period.filter(pl.col("status") != "no_data").max()
        return self["pairwise_posterior"].group_by("exposure_id").agg(with_data.fill_null(period.max()))

    def latest(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The rows at `latest_looks`."""
        return frame.join(self.latest_looks, on=["exposure_id", "period_id"], how="semi")

    @cached_property
    def latest_bias(self) -> pl.DataFrame:
        """`bias_posterior` at each panel's last period, in the panels' order."""
        bias = self.in_panels(self["bias_posterior"])
        return bias.filter(pl.col("period_id") == pl.col("period_id").max().over("panel")).sort("panel_order")

    def estimates_for(self, pairs: pl.DataFrame) -> pl.DataFrame:
        """Join `pairs` to their own estimates. A pooled database that is late gives its latest one."""
        estimates = self.rows("pair_estimates", pairs.select(LOOK))
        if not self.settings.pooled:
            return pairs.join(estimates.drop("database_id"), on=LOOK)
        key = ["database_id", *PAIR]
        return (
            pairs.join(estimates.rename({"period_id": "reported"}), on=key, nulls_equal=True)
            .filter(pl.col("reported") <= pl.col("period_id"))
            .filter(pl.col("reported") == pl.col("reported").max().over("period_id", *key))
        )

    @cached_property
    def databases(self) -> dict[str, str]:
        """A label for each database."""
        return _distinct_labels(sorted(self["bias_posterior"]["database_id"].drop_nulls().unique()), {})

    @cached_property
    def labels(self) -> dict[str, pl.DataFrame]:
        return {kind: self._label(kind) for kind in ("exposure", "outcome")}

    def _label(self, kind: str) -> pl.DataFrame:
        key = f"{kind}_id"
        sources = [frame for name, frame in self.tables.items() if key in frame and name not in _UNNAMED]
        sources += [self.analysed]
        ids = sorted(
            {each for frame in sources if len(frame) for each in frame[key].unique().to_list()} - {None}
        )
        names = dict(self[f"{kind}_names"].select(key, f"{kind}_name").iter_rows())
        names = {each: f"{kind.title()} {each}" for each in ids if each.lstrip("-").isdigit()} | names
        rows = sorted(_distinct_labels(ids, names).items(), key=lambda row: _natural_order(row[1]))
        frame = pl.DataFrame(rows, {key: pl.String, kind: pl.String}, orient="row")
        return frame.with_row_index(f"{kind}_order")


def _distinct_labels(ids: list[str], names: Mapping[str, str]) -> dict[str, str]:
    """A label for each id: its name if it has one, with a suffix wherever two would be the same."""
    labels = [one_line(names.get(each) or "") or one_line(each) for each in ids]
    # Vega groups rows in plain JavaScript objects, where these words are already taken.
    labels = [f"“{label}”" if label in _JAVASCRIPT_KEYS or not label else label for label in labels]
    for suffixes in (map(one_line, ids), range(1, len(ids) + 1)):
        uses = Counter(labels)
        labels = [
            f"{label} ({suffix})" if uses[label] > 1 else label
            for label, suffix in zip(labels, suffixes, strict=True)
        ]
    return dict(zip(ids, labels, strict=True))


def _natural_order(label: str) -> list[str]:
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", label.casefold())]


def analysis_lines(comparisons: pl.DataFrame, names: Mapping[str, str], most: int | None = 6) -> list[str]:
    """A line on each analysis in these rows of `comparisons`. It names the exposures, unless it has all."""
    exposures, rows = defaultdict(list), comparisons.with_columns(pair=PAIR_ID)
    for exposure, description in rows["pair", "description"].drop_nulls().iter_rows():
        exposures[description].append(names.get(exposure, exposure))
    lines = [
        description if len(own) == rows["pair"].n_unique() else f"{listed(own, 4)}: {description}"
        for description, own in exposures.items()
    ]
    more = len(lines) - (most or len(lines))
    return [*lines[:most], f"and {more:,} more, in the table comparisons"] if more > 0 else lines

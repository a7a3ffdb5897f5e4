"""What reads only some periods must still find an exposure whose data ended before the last."""

from types import SimpleNamespace

import numpy as np
import polars as pl
from surveillance_platform.refresh.stored import Stored

from surveillance_platform.analysis.fitting.bias_scores import score_bias_families
from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import StudyData
from surveillance_platform.pipeline.assets import bias, sequential
from surveillance_platform.store import Entry, Warehouse
from surveillance_platform.study import Study, parse_settings
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.sequential_studies import growing_counts, run_tests

SETTINGS = parse_settings(
    {
        "monitor": {"outcomes": ["o0000"], "negative_controls": "rest"},
        "signal": {"test": "calibrated", "looks": 1},
    }
)
COUNTS = growing_counts(1, np.ones((3, 1)), looks=4, n_controls=8).filter(
    pl.col("period_id") <= pl.col("exposure_id").replace_strict({"e000": 1, "e001": 2, "e002": 4})
)


def holding(folder, **tables):
    warehouse = Warehouse(Study(folder, SETTINGS))
    warehouse.write(Entry(TABLES[name], None, rows, {}) for name, rows in tables.items())
    return warehouse


def test_each_exposures_controls_are_scored_at_its_own_last_period(tmp_path):
    monitored = monitored_sets(StudyData(COUNTS), SETTINGS)
    warehouse = holding(tmp_path, likelihoods=COUNTS, monitored_set=monitored)
    found = bias._score(Stored(warehouse, {}, TABLES.values()), SETTINGS).frames
    influence, scores = score_bias_families(COUNTS, monitored, SETTINGS)
    assert found["control_influence"].equals(influence) and found["bias_family_scores"].equals(scores)
    assert set(influence["period_id"]) == {1, 2, 4}


def test_the_check_names_every_exposure_that_went_past_the_plan(tmp_path):
    tests = run_tests(COUNTS, looks=1)
    store = SimpleNamespace(
        warehouse=holding(tmp_path, sequential_tests=tests), plan=Study(tmp_path, SETTINGS)
    )
    late = sequential._past_the_plan(tests.filter(period_id=4), store)
    assert late["exposure_id", "look"].rows() == [("e001", 2), ("e002", 4)]

import math

import polars as pl
import pytest

from surveillance_platform.store import Warehouse
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables.effects import FACTOR_POSTERIOR, PAIRWISE_POSTERIOR
from surveillance_platform.tables.inputs import OUTCOME_NAMES
from surveillance_platform.tables.views import LATEST_EFFECTS
from surveillance_platform_tests.small_study import output


def test_latest_effects_shows_each_pairs_own_last_look_with_data_by_name(tmp_path):
    looks = [
        (9, "goes on", "ok", 0.1),
        (10, "goes on", "not_converged", math.log(2)),
        (9, "stops", "ok", math.log(3)),
        (10, "stops", "no_data", 0.2),
        (9, "never", "no_data", 0.3),
        (10, "never", "no_data", 0.0),
    ]
    rows = pl.DataFrame(looks, ["period_id", "outcome_id", "status", "theta_median"], orient="row")
    rows = rows.with_columns(exposure_id=pl.lit("a"), beta_median=pl.col("theta_median") + math.log(10))
    names = pl.DataFrame({"outcome_id": ["stops"], "outcome_name": ["Stopped"]})
    warehouse = Warehouse(Study(tmp_path, Settings()))
    tables = {FACTOR_POSTERIOR: rows, PAIRWISE_POSTERIOR: rows, OUTCOME_NAMES: names}
    warehouse.write([output(tables)])
    view = warehouse.read(LATEST_EFFECTS.table)
    assert view["model"].to_list() == ["factor", "pairwise"] * 3
    view = view.filter(model="factor")
    assert view.select("exposure_name", "outcome_name", "period_id", "status").rows() == [
        ("a", "goes on", 10, "not_converged"),
        ("a", "never", 10, "no_data"),
        ("a", "Stopped", 9, "ok"),
    ]
    assert view["rate_ratio"].to_list() == pytest.approx([2, 1, 3])
    assert view["uncorrected_rate_ratio"].to_list() == pytest.approx([20, 10, 30])

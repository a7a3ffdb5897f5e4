"""The tree scan, which only a study with `[scan]` has."""

from surveillance_platform.pipeline.table_asset import PERIOD_INPUT, Check, table_asset
from surveillance_platform.store.steps import Rows, Step
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables.scan import SCAN_ALERTS, SCAN_DAYS


@table_asset(
    outs=[SCAN_ALERTS, SCAN_DAYS],
    deps=[PERIOD_INPUT],
    checks=[Check(SCAN_ALERTS, "no_alerts", "No branch of the tree has an unexplained excess.", "alert")],
)
def scan_alerts(store: Store, step: Step) -> Rows:
    from surveillance_platform.scanning.period_scan import scan_period

    assert step.period is not None
    alerts, days, notes = scan_period(store.input.scan, step.period, store.say)
    return Rows({SCAN_ALERTS: alerts, SCAN_DAYS: days}, notes)

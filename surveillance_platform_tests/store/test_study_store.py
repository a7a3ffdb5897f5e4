import math
from contextlib import closing

import polars as pl

from surveillance_platform.store import study_store
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables.inputs import EXPOSURE_NAMES
from surveillance_platform_tests.small_study import create, output


def test_quick_steps_share_a_commit_only_until_their_rows_are_large(tmp_path, monkeypatch):
    monkeypatch.setattr(study_store, "COMMIT_SECONDS", math.inf)
    create(tmp_path)
    name = "x" * (study_store.COMMIT_BYTES * 2 // 5)
    stored = []

    def outputs(store):
        for number in "12345":
            rows = pl.DataFrame([(number, name)], EXPOSURE_NAMES.schema, orient="row")
            yield output({EXPOSURE_NAMES: rows}, name=number)
            stored.append(len(store.warehouse.catalog().get(None, {})))

    with closing(Store(tmp_path)) as store:
        store.write(outputs(store))
        assert stored == [0, 0, 3, 3, 3]
        assert len(store.warehouse.catalog()[None]) == 5

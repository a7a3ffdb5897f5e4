import dagster as dg
from hypothesis import given
from hypothesis import strategies as st

from surveillance_platform.pipeline.names import Names
from surveillance_platform.pipeline.run_history import latest_events, set_partitions

NAMES = Names("study", None)


def test_partitions_end_in_the_order_of_the_periods_whatever_they_were():
    with dg.DagsterInstance.ephemeral() as instance:

        @given(st.sets(st.integers(-3, 12)))
        def holds(periods):
            set_partitions(instance, NAMES, periods)
            assert instance.get_dynamic_partitions("study_periods") == [str(p) for p in sorted(periods)]

        holds()


def test_the_latest_event_of_each_partition_is_found_however_far_back():
    key, order = NAMES.asset("source"), ["1", "2", "1", *["3"] * 7]
    with dg.DagsterInstance.ephemeral() as instance:
        for place, partition in enumerate(order):
            event = dg.AssetObservation(key, description=str(place), partition=partition)
            instance.report_runless_asset_event(event)
        found = latest_events(instance.fetch_observations, key, ["1", "2", "3", "4"])
        found |= latest_events(instance.fetch_observations, key, [None])
    places = {partition: event.asset_observation.description for partition, event in found.items()}
    assert places == {"1": "2", "2": "1", "3": "9", None: "9"}

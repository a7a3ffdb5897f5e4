import dagster as dg
import sqlalchemy

from surveillance_platform.serving.instance import instance_home, open_instance


def test_a_command_connects_to_its_event_log_once_and_stock_dagster_reads_what_it_wrote(tmp_path):
    home, key, connections = instance_home(tmp_path), dg.AssetKey("any"), []

    def count(connection, record):
        connections.append(connection)

    with open_instance(home) as instance:
        sqlalchemy.event.listen(sqlalchemy.Pool, "connect", count)
        instance.add_dynamic_partitions("periods", ["1", "2"])
        for partition in instance.get_dynamic_partitions("periods"):
            instance.report_runless_asset_event(dg.AssetMaterialization(key, partition=partition))
        sqlalchemy.event.remove(sqlalchemy.Pool, "connect", count)
    assert connections == []
    with dg.DagsterInstance.from_config(str(home)) as instance:
        assert len(instance.fetch_materializations(key, limit=5).records) == 2

storage:
  postgres:
    # The service's own user, over the local socket, needs no password.
    postgres_url: postgresql+psycopg2://surveil@/dagster?host=/var/run/postgresql
concurrency:
  runs:
    max_concurrent_runs: 4
  pools: # a study is a pool, so it has one run at a time
    granularity: run
    default_limit: 1
python_logs:
  python_log_level: INFO
retention:
  sensor:
    purge_after_days:
      skipped: 1
telemetry:
  enabled: false
nux:
  enabled: false

# With `-w workspace.yaml`, a Dagster command loads every study under data/, or those named in SURVEIL_STUDIES.
load_from:
  - python_module:
      module_name: surveillance_platform.definitions
      location_name: surveillance
      working_directory: .

"""Planning a study before any data: from expected counts and assumptions to power."""

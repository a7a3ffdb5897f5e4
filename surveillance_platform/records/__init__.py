"""Patient records to likelihoods. `sources` loads them, `sql` cleans them, and `designs` compares.

Rows about a person last for one reading, in the spool and the workspace. What leaves is sums over people.
"""

from surveillance_platform.records.reading import read_study, source_files

__all__ = ["read_study", "source_files"]

"""Turns patient records into likelihoods. `sources` loads them, `sql` cleans them, and `designs` compares.

Patient-level rows exist only during a reading, in the spool and the workspace. Only sums leave them.
"""

from surveillance_platform.records.reading import read_study, source_files

__all__ = ["read_study", "source_files"]

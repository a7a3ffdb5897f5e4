"""Files to validated frames. `reading` takes them through `containers`, `rows`, `assembly` and `shapes`."""

from surveillance_platform.inputs.discovery import inbox_files
from surveillance_platform.inputs.reading import Source, read_inbox, read_source
from surveillance_platform.inputs.study_data import StudyData

__all__ = ["Source", "StudyData", "inbox_files", "read_inbox", "read_source"]

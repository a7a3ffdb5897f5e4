"""How much input is accepted. Each limit is well above real use, and a refusal names it."""

from dataclasses import dataclass

from surveillance_platform.errors import InputError


@dataclass(frozen=True)
class Limit:
    name: str
    most: int
    unit: str

    def check(self, amount: int, place: str, advice: str = "") -> None:
        if amount > self.most:
            raise InputError(f"{place} is past the limit on {self.name}, {self.most:,} {self.unit}{advice}")


NARROW = "; keep fewer rows with `where` under [input]"

FILE_SIZE = Limit("file size", 20 * 10**9, "bytes")
UNZIPPED_SIZE = Limit("unzipped size", 20 * 10**9, "bytes")
LOADED_SIZE = Limit("the unzipped size of a file that is loaded whole", 10**9, "bytes")
KEPT_SIZE = Limit("the data kept from one file", 10**9, "bytes")
KEPT_CELLS = Limit("the cells kept from one file", 75 * 10**6, "cells")
TEXT_AT_ONCE = Limit("the text of a sheet, or of a block of rows", 500 * 10**6, "bytes")
ROW_GROUP = Limit("the unpacked size of a row group of Parquet", 10**9, "bytes")
R_OBJECTS = Limit("the texts and list elements of R data", 3 * 10**6, "objects")
LINE_LENGTH = Limit("line length", 16 * 10**6, "characters")
SHEET_CELLS = Limit("the extent of a sheet", 30 * 10**6, "cells")
COLUMNS = Limit("the width of a table", 20_000, "columns")
ZIP_MEMBERS = Limit("the files in a zip", 10_000, "files")
NESTING = Limit("archives within archives", 4, "levels")
PROFILE_POINTS = Limit("points per profile", 100_000, "points")
TREE_NODES = Limit("the size of a tree", 2_000_000, "nodes")
TREE_DEPTH = Limit("the depth of a tree", 100, "levels")
TREE_ANCESTORS = Limit("the ancestors of all nodes together", 30_000_000, "links")
SCANNED_CASES = Limit("the cases in a scan of days", 100_000_000, "cases")
PAIRS = Limit("exposure-outcome pairs", 1_000_000, "pairs")

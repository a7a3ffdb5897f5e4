"""Reads a file of codes: a bare list, or a table with a column of codes and their descriptions."""

import re
from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path
from zipfile import is_zipfile

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.codes import looks_like_code
from surveillance_platform.inputs.columns import ROW, USUAL, Headings, letters
from surveillance_platform.inputs.containers import file_tables
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.ids import clean_code, clean_id
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.numbers import EXACT
from surveillance_platform.inputs.reading import unreadable
from surveillance_platform.inputs.record_layouts import is_of_persons
from surveillance_platform.study.definitions import fault_of
from surveillance_platform.study.input_settings import InputSettings

_SYSTEM = r"(icd(9|10|11)?[a-z]{0,3}|atc|cvx|ndc|cpt4?|hcpcs|snomed(ct)?|loinc|rxnorm)"
_WHOSE = "(source|concept|diagnosis|diag|dx|drug|vaccine|procedure|read)"
# The headings of a column of codes, best first.
_CODES = ("codes?", "conceptids?", f"{_SYSTEM}(codes?|cd)?|{_SYSTEM}?{_WHOSE}(codes?|cd)")
# A column that may say that some rows belong to another list, or to none.
_DIVIDES = re.compile(
    r".*(exclu|includ|inclusion|descendant).*|keep|use"
    r"|(outcome|exposure|definition|phenotype|aesi|codelist|conceptset)(id|name)?"
)
_CODE_SHAPE = re.compile(r"(?=.*\d)[\w.*-]+")
# Under the name of a column of numbers, a workbook marks the cells that it stores as numbers.
_AS_STORED = "observed"


class _CodeHeadings(Headings):
    """Lets a container find the header below a title."""

    def names(self, header: Sequence[str], usual: Collection[str] = USUAL) -> list[str]:
        places = _code_columns(header)
        return ["outcome_id" if at in places else "" for at in range(len(header))]


def _code_columns(header: Sequence[str]) -> list[int]:
    ranked = ([at for at, cell in enumerate(header) if re.fullmatch(each, letters(cell))] for each in _CODES)
    return next(filter(None, ranked), [])


def read_code_file(path: Path, label: str, issues: Issues) -> tuple[str, ...]:
    """The file's codes, in its order."""
    headings, own = _CodeHeadings(InputSettings()), Issues()
    with unreadable(label), closing(file_tables(path, label, headings, own)) as tables:
        lists = [_codes_of(table, is_zipfile(path)) for table in tables if table.header]
    issues.found += [issue for issue in own.found if issue.severity == "info"]  # no description is shown
    if len(lists) > 1:
        raise InputError(f"{label} has several sheets or tables; give each list of codes a file of its own")
    if not any(lists):
        raise InputError(f"{label} holds no codes; give it one in each row, under the heading code")
    return tuple(dict.fromkeys(lists[0]))


def _codes_of(table: RawTable, is_workbook: bool) -> list[str]:
    label, header, places = table.label, table.header, _code_columns(table.header)
    if is_of_persons(header, Headings(InputSettings())):
        raise InputError(f"{label} has a column of people, so it is no file of codes")
    place = places[0] if places else next((at for at, cell in enumerate(header) if cell), 0)
    if is_workbook and re.fullmatch(r"\d+\.\d+", header[place]):  # a first row does not show how it is stored
        raise InputError(f"{label}: store its codes as text, under the heading code")
    if not places and not is_workbook and not header[-1]:
        raise _unclear(label)
    width = len(header) if is_workbook else max(at for at, cell in enumerate(header, 1) if cell)
    names = {at: _AS_STORED if at == place else f"column {at}" for at in range(width)}
    rows = [] if places else [(1, *header)]
    rows += [row for batch in table.batches(names) for row in batch.select(ROW, *names.values()).rows()]
    cells = {number: row for number, *row in rows if any(map(clean_id, row))}
    columns = [[clean_id(row[at]) for row in cells.values()] for at in names]
    filled = [at for at, column in enumerate(columns) if any(column)]
    coded = [at for at in filled if all(_CODE_SHAPE.fullmatch(cell) for cell in columns[at] if cell)]
    if len(places) > 1 or (not places and len(filled) > 1 and coded != [place]):
        raise _unclear(label)
    for at in filled if places else ():
        if _DIVIDES.fullmatch(letters(header[at])) and len({*columns[at]}) > 1:
            raise InputError(
                f"{label}: the column {header[at]} may set some codes apart, and is not read. Keep only the "
                "codes of this list, and delete the column; codes to leave out go under exclude"
            )
    return [code for number, row in cells.items() for code in _in_cell(row[place], f"{label}, row {number}")]


def _unclear(label: str) -> InputError:
    return InputError(f"{label}: put all its codes in one column, and head that column code")


def _in_cell(cell: object, place: str) -> list[str]:
    stored = re.fullmatch(rf"(\d+)\.(\d+){EXACT}", cell) if isinstance(cell, str) else None
    if (stored and int(stored[2])) or (isinstance(cell, float) and cell % 1):
        raise InputError(
            f"{place}: the code is stored as a number, which cannot tell 357.0 from 357. Store the column as "
            "text, and type its codes again"
        )
    if (text := stored[1] if stored else clean_code(cell)) is None:
        raise InputError(f"{place} has no code; give it one, or delete the row")
    if text.startswith("#"):
        return []
    several = re.split(r"[;,|\s]+", text.strip(";,| "))
    codes = several if all(looks_like_code(each.rstrip("*")) for each in several) else [text]
    if fault := next(filter(None, map(fault_of, codes)), None):
        raise InputError(f"{place}: {fault}")
    return codes

"""Which of the files and database tables are one table of the CDM, and what a setting calls each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.record_headings import PERSONS
from surveillance_platform.inputs.record_layouts import CDM, VISITS, RecordLayout, cdm_layout
from surveillance_platform.inputs.rows.selection import toml_text
from surveillance_platform.records.sources.table import RecordTable

COHORT, DEFINITIONS = "cohort", "cohort_definition"
_VOCABULARY = ("concept", "concept_ancestor")
_EXTENSION = re.compile(r"\.[a-z]\w*(\.(gz|bz2|xz))?(?=/|$)")
# A label that ends in a file or server, perhaps a schema, and a name with no extension.
_IN_DATABASE = re.compile(r"(\.[a-z]\w*|\})/(?:(?P<schema>[^/.]+)/)?(?P<table>[^/.]+)$")
_PART = r"(\d+_)?(part|chunk|shard|batch)[-_ ]?\d[^/]*"
_PARTITION = re.compile(rf"/([^/]*=[^/]*|{_PART})(?=/)")
_NUMBERED = rf"[-_ ./]+{_PART}|/((data_)?\d[\d_-]*|[\da-f-]{{20,}})"


@dataclass(eq=False)
class CdmTable:
    """One table, which may be split into `parts`. `setting` is what names it in the study file."""

    parts: list[RecordTable]
    setting: list[str]

    @property
    def kind(self) -> str:
        return self.parts[0].kind

    @property
    def label(self) -> str:
        return self.parts[0].label

    @cached_property
    def has_rows(self) -> bool:
        return any(map(has_rows, self.parts))


def beside_cdm(table: RecordTable) -> RecordTable:
    """Within a CDM, read a line list of persons and dates of death as the table `death`."""
    found = cdm_layout(table.header, is_in_cdm=True) if table.kind == PERSONS else None
    return replace(table, layout=RecordLayout(*found)) if found else table


def has_rows(table: RecordTable) -> bool:
    with closing(batch for batch in table.fetch({0: "first"}, None) if batch.height) as batches:
        return next(batches, None) is not None


def of_kind(tables: Iterable[RecordTable], *kinds: str) -> list[RecordTable]:
    return [table for table in tables if table.kind in kinds]


def _path(label: str) -> str:
    return "/" + re.sub(r"\[(.*)\]$", r"/\1", label.lower())


def _bare(path: str) -> str:
    return _PARTITION.sub("", _EXTENSION.sub("", path))


def _starred(path: str, kind: str) -> str:
    """Replace the number of a part, as in `cohort_1`, with a star."""
    return re.sub(rf"({_NUMBERED}|(?<={kind})[-_ .]*\d[\d_-]*)$", "*", path)


def kind_by_label(label: str) -> str | None:
    """The table of the CDM that a file is named for, or named as a part of."""
    path, needed = _bare(_path(label)), (kind for kind in CDM if kind != VISITS)
    return next((kind for kind in needed if _starred(path, kind).rstrip("*").endswith(f"/{kind}")), None)


def _in_database(table: RecordTable) -> re.Match[str] | None:
    path = _path(table.label)
    return None if re.search(r"\.zip/[^.]*$", path) else _IN_DATABASE.search(path)


def _name(table: RecordTable) -> str:
    """The dotted path of folders, file, schema and table. Cohort tables in a database are never parts."""
    path = _path(table.label)
    if stored := _in_database(table):
        path = f"{path[: stored.end(1)]}/{stored['schema'] or 'main'}/{stored['table']}"
    path = _bare(path)
    return (path if stored and table.kind == COHORT else _starred(path, table.kind)).replace("/", ".")


def _place(table: RecordTable) -> str:
    return _name(table).rpartition(".")[0] + "."


def _identity(table: RecordTable) -> str:
    """The key by which parts are grouped. A cohort id is local to its table, but a concept id is global."""
    if table.kind in (COHORT, DEFINITIONS):
        return _name(table)
    is_apart = _in_database(table) and table.kind != "death"
    return ".".join(_name(table).split(".")[-2:]) if is_apart else f"main.{table.kind}"


def _grouped(tables: Iterable[RecordTable]) -> list[list[RecordTable]]:
    groups = defaultdict(list)
    for table in tables:
        groups[table.kind, _identity(table)].append(table)
    return list(groups.values())


def _endings(name: str) -> list[str]:
    steps = name.strip(".").split(".")
    return [".".join(steps[at:]) for at in reversed(range(len(steps)))]


def _called(said: str, tables: Sequence[RecordTable]) -> list[RecordTable]:
    """Those with this label; or else with this name, perhaps after a schema; or else of this kind."""

    def names(table: RecordTable) -> set[str]:
        own = {*_endings(_name(table)), *_endings(_name(table).removesuffix("*")), table.name}
        return own | {_identity(table).removeprefix("main.")}

    exact = [table for table in tables if table.label == said]
    return exact or [t for t in tables if said.lower() in names(t)] or of_kind(tables, said.lower())


def whole_tables(tables: Sequence[RecordTable], key: str, said: Sequence[str] | None) -> list[CdmTable]:
    """Group parts into tables: all of them, or those that the setting `key` lists, in its order."""

    def shortest(parts: list[RecordTable]) -> list[str]:
        name = _name(parts[0])
        names = [parts[0].kind] if parts[0].kind != COHORT else []
        names += [*_endings(name.removesuffix("*")), *_endings(name)]
        fitting = (each for each in names if each and _called(each, tables) == parts)
        return [each] if (each := next(fitting, None)) else [part.label for part in parts]

    if said is None:
        return [CdmTable(parts, shortest(parts)) for parts in _grouped(tables)]
    found: dict[object, CdmTable] = {}
    for each in said:
        if not (groups := _grouped(_called(each, tables))):
            choices = listed(sorted(name for parts in _grouped(tables) for name in shortest(parts))) or "none"
            raise SettingsError(f'[records] {key} is "{each}"; the tables that it can be are: {choices}')
        for parts in groups:
            whole = found.setdefault(parts[0].kind if len(groups) == 1 else parts[0].label, CdmTable([], []))
            whole.parts += [part for part in parts if part not in whole.parts]
            whole.setting += shortest(parts)
    return list(found.values())


def setting_line(key: str, names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    return f"{key} = {toml_text(names if len(names) > 1 else names[0])}"


def one_cdm(tables: Sequence[RecordTable], said: Sequence[str] | None) -> list[RecordTable]:
    """The tables of the chosen CDM. Each schema or folder with a `person` table has its own person ids."""
    people = of_kind(tables, "person")
    is_one = len({*map(_place, people)}) < 2
    places = sorted({_place(table) for table in people if is_one or has_rows(table)})

    def called(name: str) -> list[str]:
        return [each for each in places if each == name] or [
            each for each in places if name.lower() in _endings(each)
        ]

    chosen = places if said is None else [place for name in said for place in called(name)]
    if places and (any(len(called(name)) != 1 for name in said) if said else len(places) > 1):
        names = [next((n for n in _endings(each) if n and called(n) == [each]), each) for each in places]
        fault = "[records] cdm_schema does not name one CDM" if said else "the records hold several CDMs"
        choices = " or ".join(setting_line("cdm_schema", [name]) for name in names)
        if len(names) > 1 and not any(map(_in_database, people)):
            choices += f"; if they are parts of one, with one set of ids, {setting_line('cdm_schema', names)}"
        raise SettingsError(f"{fault}. Under [records], set {choices}")

    def is_ours(table: RecordTable) -> bool:
        owners = [place for place in places if _name(table).startswith(place)]
        return not owners or max(owners, key=len) in chosen

    ours = list(filter(is_ours, tables))
    lacking = [
        kind for kind in _VOCABULARY if places != chosen and not any(map(has_rows, of_kind(ours, kind)))
    ]
    return ours + [table for table in of_kind(tables, *lacking) if table not in ours]


def without_copies(tables: Sequence[RecordTable]) -> list[RecordTable]:
    """Drop a database table like `person_old` if there is also a `person`."""
    own = {table.kind for table in tables if _in_database(table) and table.name == table.kind}
    return [t for t in tables if t.kind not in own or not _in_database(t) or t.name == t.kind]


def definitions_of(cohorts: CdmTable, tables: Sequence[RecordTable]) -> list[RecordTable]:
    """A table of definitions belongs to the nearest cohort table that has rows, if only one is nearest."""
    filled = [parts for parts in _grouped(of_kind(tables, COHORT)) if any(map(has_rows, parts))]

    def belongs(table: RecordTable) -> bool:
        namesakes = [p for p in filled if _name(table).startswith(f"{_name(p[0]).rstrip('*')}_definition")]
        nearest = namesakes or [parts for parts in filled if _place(parts[0]) == _place(table)] or filled
        return bool(nearest) and all(any(part in cohorts.parts for part in parts) for parts in nearest)

    return list(filter(belongs, of_kind(tables, DEFINITIONS)))

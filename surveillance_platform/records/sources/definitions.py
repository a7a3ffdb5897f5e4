"""Named outcomes and exposures: which staged rows count as each, and a record of what each code matched.

A row is staged once, under a key: its code, and then a mark for each column that a definition's `where`
tests. So it may count for several definitions. The line lists and the CDM each say what a code matches.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.columns import OTHER
from surveillance_platform.inputs.ids import NONE, clean_id, clean_ids
from surveillance_platform.inputs.issues import Issues, counted, listed
from surveillance_platform.inputs.study_data import MATCHES
from surveillance_platform.records.sources.catalogue import Catalogue, Wanted
from surveillance_platform.records.sources.code_files import read_code_file
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study.definitions import Definition
from surveillance_platform.study.folder import SETTINGS_FILE

# What starts each mark; the mark of a table with no such column; and that of a column which is about another
# of the row's numbered codes, and so lets it pass.
_MARK, _ABSENT, _PASSES = "\x01", "\x02", "\x03"


class Hit(NamedTuple):
    """Rows that a code matches: their key without its marks, and their code as it is shown."""

    key: str
    code: str


@dataclass
class Defined:
    """A definition with its files read. `where` has the cells that each value of each column accepts."""

    title: str
    written: Definition
    codes: tuple[str, ...]
    exclude: tuple[str, ...] = ()
    where: dict[str, dict[str, set[str]]] = field(default_factory=dict)
    # The source fills these in: the hits of each code and exclusion, and those of the codes' ICD categories.
    hits: dict[str, set[Hit]] = field(default_factory=dict)
    relatives: set[Hit] = field(default_factory=set)

    @property
    def listed(self) -> set[Hit]:
        return {hit for code in self.codes for hit in self.hits[code]}

    @property
    def kept(self) -> set[Hit]:
        return self.listed - {hit for code in self.exclude for hit in self.hits[code]}


def code_in(key: str) -> str:
    """A staged key without its marks."""
    return key.partition(_MARK)[0]


class Definitions:
    """The definitions of one `section`, which is `outcomes` or `exposures`."""

    def __init__(
        self, section: str, written: Mapping[str, Definition], files: Mapping[str, Path], issues: Issues
    ) -> None:
        def read(codes: tuple[str, ...] | str) -> tuple[str, ...]:
            if not isinstance(codes, str):
                return codes
            found = read_code_file(files[codes], codes, issues)
            self.file_sizes[codes] = len(found)
            return found

        self.file_sizes: dict[str, int] = {}
        self.section, self.named, self._issues = section, dict[str, Defined](), issues
        for name, each in written.items():
            lists = {key: (own,) if isinstance(own, str) else own for key, own in each.where.items()}
            where = {key: {v: {(clean_id(v) or NONE).lower()} for v in own} for key, own in lists.items()}
            codes = read(each.codes or (name,))
            self.named[name] = Defined(f"[{section}.{name}]", each, codes, read(each.exclude), where)
        self.columns = sorted({column for each in self.named.values() for column in each.where})
        # The number of staged rows with each mark, for each key without them.
        self._rows: dict[str, Counter[str]] = defaultdict(Counter)

    def add_prefixes(self, ids: Iterable[str]) -> None:
        """An id such as `I40*` is a definition of itself."""
        for each in sorted({each for each in ids if each.endswith("*")} - self.named.keys()):
            self.named[each] = Defined(f"{self.section[:-1]} {each}", Definition(), (each,))

    @property
    def codes(self) -> set[str]:
        return {code for each in self.named.values() for code in (*each.codes, *each.exclude)}

    def require_columns(self, present: Collection[str], what: str) -> None:
        for each in self.named.values():
            if absent := [column for column in each.where if column not in present]:
                raise SettingsError(f"{each.title} where names {absent[0]}, but no {what} has that column")

    def marked(self, rows: pl.DataFrame, table: RecordTable, present: Collection[str]) -> pl.DataFrame:
        """The rows with their marks after their `code`. `present` are the tested columns that the table has.

        A mark is the cell itself only if a definition lists it, so that the keys stay few.
        """
        marks = []
        for column in self.columns:
            if OTHER + column in rows.columns:
                values = (own for each in self.named.values() for own in each.where.get(column, {}).values())
                cells = clean_ids(rows[OTHER + column]).fill_null(NONE).str.to_lowercase()
                marks.append(pl.lit(cells.set(~cells.is_in([*{NONE}.union(*values)]), "")))
            else:
                marks.append(pl.lit(_PASSES if column in present else _ABSENT + table.label))
        rows = rows.drop((OTHER + column for column in self.columns), strict=False)
        rows = rows.with_columns(pl.concat_str("code", *marks, separator=_MARK)) if marks else rows
        for key, count in rows["code"].drop_nulls().value_counts().iter_rows():
            self._rows[code_in(key)][key] += count
        return rows

    def added_to(
        self, plain: Catalogue, wanted: Wanted, of_interest: Collection[Hit] = (), near: Collection[Hit] = ()
    ) -> Catalogue:
        """The catalogue of the other ids, with the definitions that are monitored.

        `of_interest` are the hits of the outcomes of interest that are no definitions, and `near` those of
        their ICD categories.
        """
        members = {
            each: {staged for key in keys for staged in self._rows.get(key, [key])}
            for each, keys in plain.members.items()
        }
        watched = [each for name, each in self.named.items() if name in wanted.of_interest]
        shared = {*of_interest}.union(*(each.kept for each in watched))
        related = shared.union(near, *(each.listed | each.relatives for each in watched))
        washouts, matches = {}, []
        for name, each in self.named.items():
            keys = self._passing(each)
            matches += [(self.section, name, *row) for row in self._matches(each, keys)]
            is_control = bool(wanted.of_interest) and name not in wanted.of_interest
            if name not in wanted.ids and not wanted.takes_rest:
                self._warn(each, "is not monitored, since [monitor] does not list it")
            elif is_control and not self._is_control(each, name in wanted.ids, shared, related):
                self._warn(each, 'is related to an outcome of interest, so "rest" leaves it out')
            elif keys or self._may_be_empty(each, is_control):
                members[name] = keys
                if each.written.washout_days is not None:
                    washouts[name] = each.written.washout_days
        frame = pl.DataFrame(matches, MATCHES, orient="row")
        return replace(plain, members=members, washouts=washouts, matches=frame)

    def _warn(self, defined: Defined, message: str) -> None:
        self._issues.add("warning", SETTINGS_FILE, None, f"{defined.title} {message}")

    def _staged(self, hits: Iterable[Hit]) -> set[str]:
        return {key for hit in hits for key in self._rows.get(hit.key, ())}

    def _count(self, keys: Iterable[str]) -> int:
        return sum(self._rows[code_in(key)][key] for key in keys)

    def _mark(self, key: str, column: str) -> str:
        return key.split(_MARK)[1 + self.columns.index(column)]

    def _passing(self, defined: Defined) -> set[str]:
        """The staged keys that count as a definition."""
        keys = self._staged(defined.kept)
        for column, values in defined.where.items():
            accepted, marks = (
                {_PASSES}.union(*values.values()),
                {key: self._mark(key, column) for key in keys},
            )
            lacking = {mark for mark in marks.values() if mark.startswith(_ABSENT)}
            if lacking and NONE not in accepted:
                raise SettingsError(
                    f"{defined.title} where names {column}, but {min(lacking)[1:]} has rows of its codes and "
                    'no such column. Add the column, or list the value "none" to count those rows and blanks'
                )
            keys = {key for key, mark in marks.items() if mark in accepted | lacking}
            if NONE not in accepted and (blank := self._count(k for k in marks if marks[k] == NONE)):
                fact = f"leaves out {counted(blank, 'row')} with no {column}"
                self._warn(defined, f'{fact}; to count them, list the value "none"')
            met = {self._mark(key, column) for own in self._rows.values() for key in own}
            if unmet := [value for value, cells in values.items() if not cells & met and cells != {NONE}]:
                self._warn(defined, f"where: no row that was read has the {column} {listed(unmet)}")
        return keys

    def _matches(self, defined: Defined, keys: set[str]) -> list[tuple[str, str | None, str | None, int]]:
        """The definition's rows of `MATCHES`, from `rule` on. Warns of the codes that matched nothing."""
        rows: list[tuple[str, str | None, str | None, int]] = []
        within = defined.listed
        for rule, codes in (("codes", defined.codes), ("exclude", defined.exclude)):
            idle = []
            for code in codes:
                found = Counter[str]()
                for hit in defined.hits[code] & within:
                    found[hit.code] += self._count(self._staged([hit]))
                rows += [(rule, code, *each) for each in sorted((+found).items())] or [(rule, code, None, 0)]
                idle += [] if +found else [code]
            if idle:
                among = " among its codes" if rule == "exclude" else ""
                self._warn(defined, f"{rule}: nothing{among} matches {listed(idle)}")
        if defined.where:
            rows.append(("where", None, None, self._count(self._staged(defined.kept) - keys)))
        return [*rows, ("counted", None, None, self._count(keys))]

    def _is_control(self, defined: Defined, is_listed: bool, shared: set[Hit], related: set[Hit]) -> bool:
        """Whether it can be a negative control. One that holds an outcome's events would hide its effect."""
        both, near = (sorted({hit.code for hit in defined.kept & hits}) for hits in (shared, related))
        if is_listed and both:
            raise SettingsError(
                f"{defined.title} is a negative control, and shares {listed(both)} with an outcome of "
                "interest; leave that out of the control with exclude"
            )
        if is_listed and near:
            self._warn(
                defined, f"has {listed(near)}, which is related to an outcome of interest; is it null?"
            )
        if not is_listed and not near:
            message = (
                f'{defined.title} is not listed as of interest, so "rest" takes it as a negative control'
            )
            self._issues.add("info", SETTINGS_FILE, None, message)
        return is_listed or not near

    def _may_be_empty(self, defined: Defined, is_control: bool) -> bool:
        """Whether a definition with no rows is monitored. If it is mistyped, it would show no risk."""
        if is_control or defined.written.allow_empty:
            fate = "has no events yet" if defined.written.allow_empty else "is not monitored"
            self._warn(defined, f"matches no row, so it {fate}")
            return defined.written.allow_empty
        if found := self._count(self._staged(defined.listed)):
            cause = f"its codes match {counted(found, 'row')}, and exclude or where leaves out all"
        else:
            cause = f"no record has {listed([*defined.codes], 5)}"
            if any(map(str.isdecimal, defined.codes)):
                cause += (
                    ". A number must have the records' leading zeros, and a * for its subcodes; in a CDM it "
                    'is a concept id, unless the definition has a vocabulary, like vocabulary = "CVX"'
                )
        rare = ". To monitor it before its first event, define it with allow_empty = true"
        raise SettingsError(f"{defined.title} matches no row: {cause}{rare * (self.section == 'outcomes')}")


def check_shared_doses(
    exposures: Catalogue, defined: Collection[str], are_listed: bool, issues: Issues
) -> None:
    """A dose is monitored under two exposures only if `[monitor]` lists both."""
    for one in sorted(exposures.members.keys() & defined):
        for other in (each for each in exposures.ids if each > one or each not in defined):
            if not {*exposures.members[one]}.isdisjoint(exposures.members[other]):
                fact = f"exposures {one} and {other} share doses, which"
                if not are_listed:
                    raise SettingsError(
                        f"{fact} would be monitored twice. Part them with exclude; or, if that is meant, "
                        "list both under [monitor] exposures"
                    )
                issues.add("warning", SETTINGS_FILE, None, f"{fact} are monitored under each")

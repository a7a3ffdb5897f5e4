"""Definitions in a CDM: the rows of concepts and of source codes, and each row's care setting."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from copy import copy

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs.codes import CodeMatcher, pattern_of_starts
from surveillance_platform.inputs.columns import OTHER, letters
from surveillance_platform.inputs.ids import NONE, clean_ids
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.record_layouts import VISITS
from surveillance_platform.inputs.rows.selection import toml_text
from surveillance_platform.records.sources.cdm_rows import VALUE, Vocabulary, ids_in, keyed_rows
from surveillance_platform.records.sources.cdm_search import EXPOSURES, OUTCOMES, Homes, Search
from surveillance_platform.records.sources.cdm_tables import COHORT, of_kind, without_copies
from surveillance_platform.records.sources.definitions import Defined, Definitions, Hit
from surveillance_platform.records.sources.table import RecordTable

_SETTING = ("setting", "caresetting", "visitconceptid")
_VISITS = {"inpatient": "9201", "outpatient": "9202", "emergency": "9203"}
_EMERGENCY_THEN_INPATIENT = "262"


def _is_source_code(code: str, defined: Defined) -> bool:
    return bool(defined.written.vocabulary) or not code.isdecimal()


class CdmDefinitions:
    """Gives one role's definitions their hits.

    `listed` has the rows that each one's codes match, and `related` those of the codes' ICD categories.
    """

    def __init__(self, definitions: Definitions, search: Search, setting: str | None) -> None:
        self._search, self._setting = copy(search), setting if search.role is OUTCOMES else "plain"
        self._search.homes = {}  # a definition's concepts are not monitored on their own
        self._named = definitions.named
        every = [(code, each) for each in self._named.values() for code in (*each.codes, *each.exclude)]
        self._source_codes = {code for code, each in every if _is_source_code(code, each)}
        self._ids = {code for code, each in every if not _is_source_code(code, each)}
        # One text may be a diagnosis and a drug, as B01 is. So only the role's own table is asked for its
        # source values, and the other role's table for nothing, unless the settings name them.
        other = EXPOSURES if search.role is OUTCOMES else OUTCOMES
        barred = (COHORT,) if search.is_narrowed else (COHORT, other.kind)
        self._tables = [table for table in search.tables if table.kind not in barred]
        self._valued = [t for t in self._tables if search.is_narrowed or t.kind == search.role.kind]
        self._concepts: dict[str, dict[str, set[str]]] = {}
        self._values: dict[str, Homes] = defaultdict(dict)
        self._matchers: dict[tuple[str | None, str | None], CodeMatcher] = {}
        self.listed: dict[str, Homes] = {}
        self.related: dict[str, Homes] = {}
        if self._named:
            self._find()

    def _find(self) -> None:
        search, listed_rows, related = self._search, self.listed, self.related
        if self._source_codes:
            self._look_up(pattern_of_starts(self._source_codes))
        sought = {each for codes in self._concepts.values() for ids in codes.values() for each in ids}
        self._found = search.locate(self._ids | sought, search.tables)
        search.settle({each: self._found[each] for each in self._ids}, self._ids)
        for name, each in self._named.items():
            if name.isdecimal() and name not in each.codes:
                raise SettingsError(f"{each.title} would pass for a concept id; name it with words")
            found = {
                code: self._of_source(code, each)
                if _is_source_code(code, each)
                else search.homes.get(code, {})
                for code in (*each.codes, *each.exclude)
            }
            each.hits = {code: self.hits(homes) for code, homes in found.items()}
            listed_rows[name] = _joined([found[code] for code in each.codes])
            sources = [code for code in each.codes if _is_source_code(code, each)]
            related[name] = _joined([self._of_source(code, each, relatives=True) for code in sources])
            each.relatives = self.hits(related[name])
        search.settle(listed_rows, listed_rows)

    def concepts(self, name: str) -> set[str]:
        """The concepts that a definition's codes name, whether or not they have rows yet."""
        defined = self._named[name]
        sources = [code for code in defined.codes if _is_source_code(code, defined)]
        chosen = {*map(str.upper, defined.written.vocabulary or self._concepts)}
        return {*defined.codes}.difference(sources).union(
            *(
                concepts[own]
                for vocabulary, concepts in self._concepts.items()
                if vocabulary.upper() in chosen
                for code in sources
                for own in self._matcher(vocabulary, vocabulary.upper().startswith("ICD")).matches(code)
            )
        )

    def hits(self, homes: Homes) -> set[Hit]:
        """A row is shown by its source code where that is known, and otherwise by its concept."""

        def shown(key: str, kind: str) -> str:
            ids, concepts = ids_in(key), self._search.vocabulary.concepts
            codes = [concepts[each].own_code for each in ids[1:2] if each in concepts]
            code = next(filter(None, [key.partition(VALUE)[2], *codes, *ids]))
            return code if kind == self._search.role.kind else f"{code} in {kind}"

        return {Hit(key, shown(key, table.kind)) for table, keys in homes.items() for key in keys}

    def _look_up(self, starts: str) -> None:
        """Collect the concepts and the source values whose codes start as a source code does."""
        search = self._search
        self._concepts = search.vocabulary.by_code(starts)
        search.index.starts = {
            t.kind: starts for t in self._valued if any(p.has("source_value") for p in t.parts)
        }
        for table in (table for table in self._valued if table.kind in search.index.starts):
            for value, keys in search.index.keys(table, None).items():
                if value.startswith(VALUE):
                    self._values[value.removeprefix(VALUE)][table] = keys

    def _matcher(self, vocabulary: str | None, is_icd: bool) -> CodeMatcher:
        """Of the codes of a vocabulary, or of the source values for None."""
        setting = "icd" if is_icd else "plain" if vocabulary is not None else self._setting
        if (vocabulary, setting) not in self._matchers:
            labels = {value: next(iter(homes)).label for value, homes in self._values.items()}
            files = labels if vocabulary is None else dict.fromkeys(self._concepts[vocabulary], "concept")
            self._matchers[vocabulary, setting] = CodeMatcher(files, self._source_codes, setting)
        return self._matchers[vocabulary, setting]

    def _of_source(self, code: str, defined: Defined, relatives: bool = False) -> Homes:
        """The rows whose concept, source concept or source value has a code, or one of its `relatives`."""
        find = CodeMatcher.relatives if relatives else CodeMatcher.matches
        chosen, found = {*map(str.upper, defined.written.vocabulary or ())}, {}
        for vocabulary, concepts in self._concepts.items():
            codes = find(self._matcher(vocabulary, vocabulary.upper().startswith("ICD")), code)
            homes = _joined([self._found[each] for own in codes for each in concepts[own]])
            if homes := {table: keys for table, keys in homes.items() if table in self._tables}:
                found[vocabulary] = homes
        if len(found) > 1 and not chosen and not relatives:
            names = sorted(found)
            raise SettingsError(
                f"{defined.title}: {code} has rows in the vocabularies {listed(names)}, where it need not "
                f"mean the same. Say which are meant, like vocabulary = {toml_text(names)}"
            )
        ours = [homes for name, homes in found.items() if name.upper() in chosen or not chosen]
        foreign = {
            key for homes in found.values() if homes not in ours for own in homes.values() for key in own
        }
        is_icd = any(name.startswith("ICD") for name in chosen)
        by_value = _joined([self._values[each] for each in find(self._matcher(None, is_icd), code)])
        return _joined([*ours, {table: keys - foreign for table, keys in by_value.items()}])


def _joined(several: Sequence[Homes]) -> Homes:
    joined: Homes = {}
    for table, keys in (home for homes in several for home in homes.items() if home[1]):
        joined.setdefault(table, set()).update(keys)
    return joined


class Visits:
    """The care setting of rows, from `visit_occurrence`, for the columns of `where` that ask for it."""

    def __init__(self, definitions: Definitions, search: Search, tables: Sequence[RecordTable]) -> None:
        parts = [part for table in search.tables for part in table.parts]
        own = {column for part in parts for column in part.places_of(definitions.columns)}
        self.columns = [each for each in definitions.columns if letters(each) in _SETTING and each not in own]
        definitions.require_columns({*own, *self.columns}, f"table of {search.role.name}")
        self._concepts = pl.DataFrame(schema={"visit": pl.String, "concept": pl.String})
        if asking := {n: each for n, each in definitions.named.items() if each.where.keys() & self.columns}:
            if not (visits := without_copies(of_kind(tables, VISITS))):
                raise SettingsError(
                    f"{asking[min(asking)].title} where names {self.columns[0]}, which needs the CDM's "
                    f"table {VISITS}, with person_id, visit_occurrence_id and visit_concept_id"
                )
            self._translate(asking.values(), Vocabulary(tables))
            self._read(visits, _joined([search.homes.get(name, {}) for name in asking]), search.index.starts)

    def _translate(self, asking: Collection[Defined], vocabulary: Vocabulary) -> None:
        """Let each value accept its visit concept, with the descendants."""
        values = [(d, own) for d in asking for c in self.columns for own in d.where.get(c, {}).values()]
        vocabulary.add({_VISITS.get(each, each) for _, own in values for each in own} - {NONE})
        for defined, own in values:
            [value] = own
            if value not in (*_VISITS, NONE) and not value.isdecimal():
                raise SettingsError(
                    f"{defined.title} where: in a CDM, a setting is {listed([*_VISITS])} or the id of a "
                    f"visit concept, and not {value}"
                )
            own |= vocabulary.families[_VISITS.get(value, value)]
            own |= {_EMERGENCY_THEN_INPATIENT} if value in ("inpatient", "emergency") else set()

    def _read(self, visits: Sequence[RecordTable], homes: Homes, starts: Mapping[str, str]) -> None:
        """Keep only the visits of these rows, since a CDM has millions."""
        ids = set()
        for table, keys in homes.items():
            for part in (part for part in table.parts if part.has("visit")):
                concepts = {each for key in keys for each in ids_in(key)}
                for rows in keyed_rows(part, ["visit"], concepts, starts):
                    ids |= {*clean_ids(rows.filter(pl.col("code").is_in(keys))["visit"]).drop_nulls()}
        found = [
            pl.DataFrame({"visit": clean_ids(rows["visit"]), "concept": clean_ids(rows["code"])})
            for table in visits
            for rows in table.read(["visit", "code"], ("visit", ids))
        ]
        known = pl.concat([self._concepts, *found]).drop_nulls().filter(pl.col("concept") != "0")
        self._concepts = known.unique()
        if self._concepts["visit"].is_duplicated().any():
            raise InputError(
                f"{visits[0].label} gives one visit_occurrence_id two kinds of visit; correct it"
            )

    def with_settings(self, rows: pl.DataFrame, table: RecordTable) -> pl.DataFrame:
        """The rows with each of the `columns`, if the table has visits. A death has a blank setting."""
        if not table.has("visit") and table.kind != "death":
            return rows
        setting = pl.lit(None, pl.String)
        if "visit" in rows.columns:
            visits, concepts = self._concepts
            setting = pl.lit(clean_ids(rows["visit"])).replace_strict(visits, concepts, default=None)
        filled = {OTHER + column: setting for column in self.columns}
        return rows.with_columns(**filled).drop("visit", strict=False)

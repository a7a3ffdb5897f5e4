"""Ids that are codes: one code in its several spellings, its relatives, and what a listed code matches."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Mapping

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.ids import POINT_ZERO
from surveillance_platform.inputs.issues import AmbiguousInput

# ICD-10, and ICD-9's V and E codes; then the rest of ICD-9. Each is a category, and the subcode within it.
_LETTERED = re.compile(r"(E\d{3}(?=\.)|[A-Z]\d[\dAB])\.?([\dX]{0,3}[A-Z]?|(?<=\.)[\dA-Z]{1,4}|-)", re.ASCII)
_NUMBERED = re.compile(r"(\d{3})\.?(\d{0,2})", re.ASCII)
_DOTTED = re.compile(r"\d{3}\.\d\d?", re.ASCII)
_SERIAL = re.compile(r"([A-Z])(\d{1,9})", re.ASCII)
_NDC = re.compile(r"(\d{4,5})-(\d{3,4})-(\d\d?)", re.ASCII)
_NDC_START = re.compile(r"(\d{4,5})-(?:(\d{4}|\d{3}(?=-))-?)?", re.ASCII)
_BLANKS = "\\s\u00ad\u200b-\u200f\u2060"
_LAST = "\U0010ffff"  # of all characters
SUBCODE = "a subcode of"
_IN_A_CATEGORY = 10
_SETTINGS = ('codes = "icd"', 'codes = "plain"')


def looks_like_code(text: str) -> bool:
    return bool(_LETTERED.fullmatch(text.upper() if "." in text else text) or _DOTTED.fullmatch(text))


def read_codes(ids: Collection[str], setting: str | None) -> dict[str, str]:
    """The ids that are ICD codes, each in a standard form such as `I40.` or `I40.9`.

    In that form a code starts with each of its parents. Plain numbers count as codes only if other ids are
    clearly ICD-9 codes.
    """
    if setting == "plain":
        return {}
    serial = set() if setting else _serial_letters(ids)
    is_icd9 = setting or any(_DOTTED.fullmatch(each) or re.fullmatch(r"V\d{3,4}", each) for each in ids)
    longer = {each[:4] for each in ids if re.match(r"E\d{3}\.", each)}
    codes = {}
    for each in ids:
        text = each.upper() if setting or "." in each else each
        text = f"{text[:4]}.{text[4:]}" if text[:4] in longer and "." not in text else text
        found = _LETTERED.fullmatch(text) or (_NUMBERED.fullmatch(text) if is_icd9 else None)
        if found and text[0] not in serial:
            codes[each] = f"{found[1]}.{found[2].strip('-')}"
    return codes


def _serial_letters(ids: Collection[str]) -> set[str]:
    """The letters that prefix a serial number, as in `O1` to `O101`. Such ids are not codes."""
    numbers = defaultdict(list)
    for found in filter(None, map(_SERIAL.fullmatch, ids)):
        numbers[found[1]].append(found[2])

    def is_a_count(texts: list[str]) -> bool:
        span = max(map(int, texts)) - min(map(int, texts)) + 1
        return min(map(len, texts)) == 1 or len(texts) > max(_IN_A_CATEGORY, 0.8 * span)

    dotted = {each[0] for each in ids if "." in each and _LETTERED.fullmatch(each)}
    return {letter for letter, texts in numbers.items() if is_a_count(texts)} - dotted


def whole_numbers(found: Collection[str], chosen: Collection[str], setting: str | None) -> dict[str, str]:
    """Map ids like `101.0`, which a program wrote as floats, to `101`. Codes like `357.0` stay."""
    dotted = [each for each in {*found, *chosen} if _DOTTED.fullmatch(each)]
    has_codes = setting == "icd" or any(each in chosen or not POINT_ZERO.fullmatch(each) for each in dotted)
    has_words = any(re.search(r"[^\d.]", each) for each in found)

    def is_code(text: str, whole: str) -> bool:
        if setting == "plain" or not _DOTTED.fullmatch(text):
            return False
        return has_codes if whole in found else whole not in chosen and (has_codes or has_words)

    wholes = {each: each.partition(".")[0] for each in found if POINT_ZERO.fullmatch(each)}
    return {each: whole for each, whole in wholes.items() if each not in chosen and not is_code(each, whole)}


def second_spellings(
    files: Mapping[str, str], chosen: Collection[str], flagged: Collection[str], setting: str | None
) -> dict[str, str]:
    """Map each alternative spelling of a code, such as `I409` for `I40.9`, to the one to use.

    `files` gives the file in which each id first appears. `chosen` are the ids in the settings, which keep
    their spelling, and `flagged` are those in lists of roles.
    """
    codes = read_codes({*files, *chosen}, setting)
    for each in _doubtful(codes, files, {*chosen, *flagged}, setting):
        del codes[each]
    spellings = defaultdict(list)
    for each in sorted(codes, key=lambda v: (v not in chosen, "." not in v, v)):
        spellings[codes[each]].append(each)
    merged = {each: alike[0] for alike in spellings.values() for each in alike[1:]}
    if twice := sorted(merged.keys() & chosen):
        raise SettingsError(
            f"[monitor] lists both {merged[twice[0]]} and {twice[0]}, which are one code. Keep one of them, "
            f"or set {_SETTINGS[1]} under [input] if they are no codes"
        )
    return merged | _lost_zeros(files, chosen)


def _lost_zeros(files: Mapping[str, str], chosen: Collection[str]) -> dict[str, str]:
    """A spreadsheet takes 357.0 for the number 357. A file that has both keeps them apart."""
    wholes = {each.partition(".")[0]: each for each in sorted(filter(POINT_ZERO.fullmatch, chosen))}
    return {
        w: each
        for w, each in wholes.items()
        if w in files and w not in chosen and files[w] != files.get(each)
    }


def _doubtful(
    codes: Mapping[str, str], files: Mapping[str, str], named: Collection[str], setting: str | None
) -> set[str]:
    """Numbers like 3570, which may be a code without its dot or a plain id.

    Raises if the choice would change the events of an outcome that has a role.
    """
    has_dots = any(re.fullmatch(r"\d+\.\d+", each) for each in files)
    if setting or (not has_dots and any(map(_DOTTED.fullmatch, named))):
        return set()
    doubtful = {each for each in codes if each.isdecimal() and len(each) > 3}
    for one in sorted(codes.keys() & named):
        for other in sorted((codes.keys() if one in doubtful else doubtful) & files.keys() - {*named}):
            if codes[other].startswith(codes[one]):
                raise AmbiguousInput(
                    f"{files[other]}: outcome {other} may be the code {one} or a subcode of it, or a plain "
                    f"id. Under [input], set {_SETTINGS[0]} if numbers such as 3570 are ICD-9 codes without "
                    f"their dot, and otherwise {_SETTINGS[1]}",
                    *_SETTINGS,
                )
    return doubtful


def relatives(codes: Mapping[str, str], of_interest: Collection[str]) -> dict[str, tuple[str, str]]:
    """For each code in the category of an outcome of interest: the relation, and that outcome."""
    found = {}
    for own in sorted(codes.keys() & of_interest):
        category = codes[own].partition(".")[0] + "."
        for other, code in codes.items():
            if code.startswith(codes[own]):
                found[other] = (SUBCODE, own)
            elif code.startswith(category):
                found.setdefault(other, ("in the same category as", own))
    return found


def _bare(text: str) -> str:
    """Without case, spaces, or a last asterisk or dagger. An NDC takes its form of 11 digits."""
    text = re.sub(f"[{_BLANKS}]", "", text).upper().rstrip("*\u2020")
    ndc = _NDC.fullmatch(text) or _NDC_START.fullmatch(text)
    return "".join(map(str.zfill, filter(None, ndc.groups()), (5, 4, 2))) if ndc else text


def pattern_of_starts(codes: Collection[str]) -> str:
    """A regular expression for a quick first choice among millions of ids.

    Every id that a `CodeMatcher` could give for one of the codes passes it.
    """
    texts = (re.sub(r"[.-]", "", _bare(code)) for code in codes)
    # An ICD code starts with its category, and an NDC with its labeller.
    starts = {text[: 5 if len(text) > 8 else 3].lstrip("0") for text in texts}
    spaced = (f"[{_BLANKS}.-]*".join(map(re.escape, start)) for start in sorted(starts))
    return f"(?i)^[{_BLANKS}0.-]*(?:{'|'.join(spaced)})"


class CodeMatcher:
    """Which ids of the records each code of a list stands for. `files` has a file in which each id appears.

    A code with a last `*` stands for the ids that start with it. Any other stands for itself and, if it is an
    ICD code, for its subcodes. The dot of an ICD code is optional on both sides.
    """

    def __init__(self, files: Mapping[str, str], codes: Collection[str], setting: str | None) -> None:
        whole = {_bare(code) for code in codes if not code.endswith("*")}
        stems = {stem for code in codes if code.endswith("*") and len(stem := _bare(code)) > 2}
        dotted = {stem for stem in stems if "." in stem}
        named = whole | {stem.rstrip(".") for stem in dotted} | {f"{s}0" for s in dotted if s.endswith(".")}
        found = {_bare(each): file for each, file in files.items()}
        respelled = whole_numbers(found, named, setting) | _lost_zeros(found, whole)
        spellings = {each: respelled.get(_bare(each), _bare(each)) for each in files}
        found = {spellings[each]: file for each, file in files.items()}
        self._icd = read_codes({*found, *named, *stems}, setting)
        for each in _doubtful(self._icd, found, named, setting):
            del self._icd[each]
        self._by_code = sorted((self._icd[own], each) for each, own in spellings.items() if own in self._icd)
        self._by_id = sorted((own, each) for each, own in spellings.items())
        self._by_text = sorted(
            [
                *self._by_id,
                *((form, each) for each in files for form in (_bare(each), each.upper())),
                *((form, each) for code, each in self._by_code for form in (code, code.replace(".", ""))),
            ]
        )

    def matches(self, code: str) -> set[str]:
        text = _bare(code)
        if code.endswith("*"):
            return _between(self._by_text, text, text + _LAST)
        if text in self._icd:
            return _between(self._by_code, self._icd[text], self._icd[text] + _LAST)
        return _between(self._by_id, text, text + "\0")

    def relatives(self, code: str) -> set[str]:
        """The ids in the ICD category of a code."""
        category = self._icd.get(_bare(code), "").partition(".")[0]
        return _between(self._by_code, f"{category}.", f"{category}.{_LAST}")


def _between(pairs: list[tuple[str, str]], first: str, end: str) -> set[str]:
    return {each for _, each in pairs[bisect_left(pairs, (first,)) : bisect_left(pairs, (end,))]}

"""Text to numbers, under either decimal mark. `1,234` is read only when something settles what it means."""

from collections.abc import Callable, Mapping

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import COUNTS, PERSON_TIMES
from surveillance_platform.inputs.issues import shortened

# Appended to a workbook's numeric cells, so that their point is never taken for a thousands mark.
EXACT = "e0"

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "-"]
_MISSING += ["#div/0!", "#value!", "#num!", "#ref!", "#name?"]
# Minus signs, fixed spaces and full-width forms. Unicode's own folding would read 12 with footnote 1 as 121.
_TYPOGRAPHY = {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
_TYPOGRAPHY |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,<"}
_OTHER = {".": ",", ",": "."}
_WHOLE = (*COUNTS, *PERSON_TIMES, "doses")

Locate = Callable[[str, int], str]


def _either(mark: str) -> str:
    return rf"^[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$"


def _written_with(mark: str) -> str:
    digits = rf"([0-9]*|[1-9][0-9]{{0,2}}([{_OTHER[mark]}][0-9]{{3}})+)"
    return rf"^[+-]?{digits}([{mark}][0-9]*)?(e[+-]?[0-9]+)?$"


def read_numbers(
    columns: Mapping[str, pl.Series], locate: Locate, usual: str | None, stated: str | None
) -> tuple[dict[str, pl.Series], bool]:
    """One table's text columns as floats, with nulls for missing values, and whether any mark was changed.

    `usual` is the decimal mark that the container implies, `stated` the one in the settings, and
    `locate(column, index)` names a cell's file and row.
    """
    texts = {name: _tidy(cells, is_count=name in COUNTS) for name, cells in columns.items()}
    shown = [mark for mark in _OTHER if any(_shows(text, mark) for text in texts.values())]
    numbers, has_marks = {}, False
    for name, text in texts.items():
        is_comma = text.str.contains(_written_with(","))
        is_point = text.str.contains(_written_with("."))
        for mark in _OTHER:
            is_open = text.str.contains(_either(mark))
            if not is_open.any():
                continue
            decimal = _settle(name, mark, texts, shown, usual) or stated
            if decimal is None:
                index = is_open.arg_true()[0]
                raise InputError(
                    f'{locate(name, index)}: {name} "{text[index]}" is ambiguous, as "{mark}" may mark '
                    'decimals or thousands; set decimal = "." or decimal = "," under [input]'
                )
            is_point = is_point & ~is_open if decimal == "," else is_point
        from_comma = text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
        bare = text.str.replace_all(",", "", literal=True).zip_with(is_point.fill_null(False), text)
        number = from_comma.zip_with((is_comma & ~is_point).fill_null(False), bare)
        has_marks |= bool((number != text).any())
        numbers[name] = number.cast(pl.Float64, strict=False)
        if len(unread := (numbers[name].is_null() & text.is_not_null()).arg_true()):
            cell = shortened(columns[name][unread[0]])
            raise InputError(f'{locate(name, unread[0])}: {name} "{cell}" is not a number')
    return numbers, has_marks


def _tidy(cells: pl.Series, is_count: bool) -> pl.Series:
    text = cells.str.replace_many(_TYPOGRAPHY).str.strip_chars().str.to_lowercase()
    is_spaced = text.str.contains("^[+-]?[1-9][0-9]{0,2}([ '\u2019][0-9]{3})+([.,][0-9]*)?$")
    if is_spaced.any():
        text = text.str.replace_all("[ '\u2019]", "").zip_with(is_spaced.fill_null(False), text)
    if is_count:
        # A masked count becomes a negative one, which is how OHDSI writes "fewer than".
        at_most = text.str.extract("^(?:<=|\u2264) *([0-9]{1,9})$").cast(pl.Int64)
        text = (-1 - at_most).cast(pl.String).fill_null(text.str.replace("^< *([1-9][0-9]*)$", "-$1"))
    return text.set(text.is_in(_MISSING).fill_null(False), None)


def _shows(text: pl.Series, mark: str) -> bool:
    """Whether some cell makes sense only with this decimal mark."""
    only = text.str.contains(_written_with(mark)) & ~text.str.contains(_written_with(_OTHER[mark]))
    return bool((only & ~text.str.ends_with(EXACT)).any())


def _settle(
    name: str, mark: str, texts: Mapping[str, pl.Series], shown: list[str], usual: str | None
) -> str | None:
    """The decimal mark for a column's ambiguous cells like `1.234`, if the table's other cells show it."""
    if len(shown) > 1:
        return None
    if decimal := shown[0] if shown else usual:
        # Infer a thousands mark from other cells only in columns whose numbers are usually whole.
        return decimal if decimal == mark or name in _WHOLE else None
    is_grouped = any(texts[whole].str.contains(_either(mark)).any() for whole in _WHOLE if whole in texts)
    is_fixed_width = texts[name].str.contains(mark, literal=True).all()
    return mark if is_fixed_width and not is_grouped else None

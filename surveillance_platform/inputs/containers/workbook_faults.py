"""Error cells, and formulas that were never calculated. The library reads these as blanks or zeros.

So each is rewritten as text first: an error as Excel shows it, and a formula as `UNCALCULATED`.
"""

import io
import re
import zipfile
from functools import partial

UNCALCULATED = "#UNCALCULATED!"
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=["'])e(?=["'])""")
_FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>\s[^<>]*|)>\s*<(?P=prefix)f\b[^<>]*>(?:[^<]*</(?P=prefix)f>)?\s*"
    rb"(?:<(?P=prefix)v\b[^<>]*>(?P<result>[^<]*)(?:</(?P=prefix)v>)?\s*)?(?=</(?P=prefix)c>)"
)
_TYPE = re.compile(rb"""\st=["'](\w*)["']""")
# A program that cannot calculate asks Excel to do so on loading, and stores 0 or nothing as each result.
_LEFT_TO_EXCEL = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def with_faults_as_text(archive: zipfile.ZipFile) -> bytes:
    """A copy of the workbook in which error cells and uncalculated formulas are text.

    The library would read them as blanks or zeros. An error becomes the text that Excel shows, and a formula
    becomes `UNCALCULATED`.
    """
    marked = partial(_marked, is_left=bool(_LEFT_TO_EXCEL.search(archive.read("xl/workbook.xml"))))
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as book:
        for name in dict.fromkeys(archive.namelist()):
            content = archive.read(name)
            if b"sheetData" in content and (b'"e"' in content or b"'e'" in content):
                content = _ERROR.sub(rb"\1str", content)
            if b"sheetData" in content and (b"<f" in content or b":f" in content):
                content = _FORMULA.sub(marked, content)
            book.writestr(name, content)
    return copy.getvalue()


def _marked(cell: re.Match[bytes], is_left: bool) -> bytes:
    result, prefix = (cell["result"] or b"").strip(), cell["prefix"]
    is_text = _TYPE.findall(cell["attributes"]) == [b"str"]
    if result not in (b"", b"0") if is_left else result or is_text:
        return cell[0]
    attributes = _TYPE.sub(b"", cell["attributes"])
    return b'<%bc%b t="str"><%bv>%b</%bv>' % (prefix, attributes, prefix, UNCALCULATED.encode(), prefix)

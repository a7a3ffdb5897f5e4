"""The reference part of `docs/study-file.md`. Run this module from a checkout to refresh it."""

import json
from pathlib import Path

from surveillance_platform.study.definitions import Definition
from surveillance_platform.study.section import Section
from surveillance_platform.study.settings import Settings
from surveillance_platform.study.validation import REPEATED, SECTIONS

MARKER = "<!-- Generated from the settings by `python -m surveillance_platform_tests.study.manual`. -->\n"


def refreshed(page: str) -> str:
    """The page, with everything after its marker written afresh."""
    parts = [
        _describe("Top level", Settings),
        *(_describe(f"`[{name}]`", model) for name, model in SECTIONS.items()),
        *(_describe(f"`[[{name}]]`", model) for name, model in REPEATED.items()),
        _describe("`[outcomes.NAME]` and `[exposures.NAME]`", Definition),
    ]
    return page.partition(MARKER)[0] + MARKER + "".join(parts)


def _describe(title: str, section: type[Section]) -> str:
    rows, [parent] = [], section.__bases__
    for key, field in section.model_fields.items():
        if field.description and key not in parent.model_fields:
            default = field.get_default(call_default_factory=True)
            shown = "" if default is None or field.is_required() else f"`{json.dumps(default)}`"
            rows.append(f"| `{key}` | {shown} | {field.description} |\n")
    return f"\n## {title}\n\n| Key | Default | Meaning |\n| --- | --- | --- |\n{''.join(rows)}"


if __name__ == "__main__":
    path = Path("docs/study-file.md")
    path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8")

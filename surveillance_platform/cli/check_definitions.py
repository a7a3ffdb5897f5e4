"""What `surveil check` prints of the named definitions: each code, with what it matched."""

from collections.abc import Iterator

import polars as pl

from surveillance_platform.inputs.issues import counted, listed

_FEW = 8
_TITLES = {"codes": "", "exclude": "exclude "}


def describe_definitions(matches: pl.DataFrame, most: int | None) -> Iterator[str]:
    """`matches` is that of `StudyData`. Every code that matched nothing is named, whatever `most` is."""
    for (section, name), rows in matches.group_by("section", "name", maintain_order=True):
        total = counted(rows.filter(rule="counted")["rows"].item(), "row")
        yield from ["", f"Definition of {section.removesuffix('s')} {name}: {total}"]
        for rule, title in _TITLES.items():
            own = rows.filter(rule=rule)
            codes = own.drop_nulls("found").partition_by("code")
            for each in codes[:most]:
                found = [f"{code} ({count:,})" for code, count in each["found", "rows"].rows()]
                size, shown = counted(int(each["rows"].sum()), "row"), _FEW if most else len(found)
                yield f"  {title}{each['code'][0]} matches {size}: {listed(found, shown)}"
            if most and len(codes) > most:
                yield f"  and {counted(len(codes) - most, 'more code')}, which --all lists"
            if idle := own.filter(pl.col("found").is_null())["code"].to_list():
                yield f"  {title}{', '.join(idle)} matched nothing"
        for left_out in rows.filter(rule="where")["rows"]:
            yield f"  where leaves out {counted(left_out, 'row')}"

"""The page on input says what the reader does."""

import re
import tomllib
from pathlib import Path

import polars as pl

from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import meaning_of
from surveillance_platform.inputs.periods import read_periods
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.inputs.samples import read

PAGE = (Path(__file__).parents[2] / "docs/input.md").read_text(encoding="utf-8")


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_each_example_reads_cleanly(inbox):
    found = [read(inbox({"example.csv": text})) for text in examples("csv")]
    shapes = ["counts", "counts", "comparator", "estimate", "profile", "profile", "overlap", "names", "names"]
    assert [data.files["shapes"].item() for data in found] == shapes
    assert all(
        data.issues.filter(~pl.col("message").str.starts_with("worked out")).is_empty() for data in found
    )
    assert all(parse_settings(tomllib.loads(text)).input.model_fields_set for text in examples("toml"))


def table_under(heading):
    lines = re.search(rf"(?ms)^## {heading}$.*?^\| ---.*?\n(.*?)\n\n", PAGE)[1].splitlines()
    return [line.strip("| ").split("|") for line in lines]


def quoted(cell):
    return re.findall("`(.*?)`", cell)


def test_each_heading_has_its_meaning():
    for columns, headings in table_under("Headings"):
        for column, group in zip(quoted(columns), headings.split(";"), strict=True):
            assert {meaning_of(each) for each in quoted(group) if each != "target_id"} == {column}


def test_each_period_has_its_id():
    for written, period_id, *_ in table_under("Periods"):
        assert {read_periods([text])[text].id for text in quoted(written)} == {int(period_id)}


def test_each_limit_is_stated():
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert re.search(rf"(?im)^\| {limit.name}.* \| {limit.most:,} {limit.unit} \|$", PAGE), limit.name

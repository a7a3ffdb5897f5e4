"""The report: one HTML file, which holds its scripts and its data and loads nothing."""

import gzip
import json
from base64 import b64encode
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from hashlib import sha256
from html import escape
from importlib.resources import files
from itertools import zip_longest

import jinja2
import polars as pl
from markupsafe import Markup

from surveillance_platform.analysis.decisions.pairs import under_pair_ids
from surveillance_platform.report.answers import answers, verdict, what_is_wrong
from surveillance_platform.report.briefs import briefs
from surveillance_platform.report.cautions import cautions
from surveillance_platform.report.excerpt import excerpt
from surveillance_platform.report.finding_tables import other_pairs, signal_section
from surveillance_platform.report.methods import figure_sections
from surveillance_platform.report.number_text import counted
from surveillance_platform.report.parts import Brief, Figure, Section, TextTable
from surveillance_platform.report.record import record
from surveillance_platform.report.results import Results
from surveillance_platform.report.scan_section import scan_section
from surveillance_platform.report.signal_text import terms, truth_lines
from surveillance_platform.report.vega import vega_bundle
from surveillance_platform.study import Study
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST
from surveillance_platform.version import VERSION


def render_report(results: Results, study: Study, warnings: Sequence[str] = ()) -> str:
    """The page, from the tables that `REPORT_TABLES` names. `warnings` go before the page's own."""
    shown = excerpt(results)
    plain = [signal_section(shown), Section("Briefs", items=briefs(shown))]
    plain += [scan_section(results), other_pairs(shown)]
    methods = [*figure_sections(shown), record(results)]
    figures = [figure for section in (*plain, *methods) for figure in section.figures]
    scripts = [vega_bundle(), _asset("report.js")] if figures else [_asset("report.js")]
    return _template().render(
        study=study,
        facts=_facts(results),
        analyses=results.analyses,
        verdict=verdict(results),
        cautions=list(dict.fromkeys([*warnings, *cautions(results)])),
        what_is_wrong=what_is_wrong(results),
        answers=answers(results),
        terms=terms(results),
        truth=" ".join(truth_lines(results)),
        left_out=list(_left_out(shown)),
        plain=plain,
        methods=methods,
        payload=_payload(figures),
        style=_asset("report.css"),
        scripts=scripts,
        script_hashes=[b64encode(sha256(script.encode()).digest()).decode() for script in scripts],
        version=VERSION,
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["figure"] = lambda item: isinstance(item, Figure)
    environment.tests["brief"] = lambda item: isinstance(item, Brief)
    environment.filters["body"] = _table_body
    return environment.from_string(_asset("report.html"))


def _table_body(table: TextTable, headings: list[str]) -> Markup:
    """A table's rows as HTML. Jinja would take ten times as long over a large table."""

    def cell(value: object, heading: str, anchor: str | None) -> str:
        if heading == "Lines":
            return f"<td><pre>{escape(str(value))}</pre></td>"
        main, _, small = ("" if value is None else str(value)).partition("\n")
        is_number = main[:1].isdigit() and max(len(main), len(small)) < 30
        kind = ' class="note"' if heading == "Note" else ' class="number"' if is_number else ""
        text = f'<a href="#{escape(anchor)}">{escape(main)}</a>' if anchor else escape(main)
        return f"<td{kind}>{text}{small and f'<small>{escape(small)}</small>'}</td>"

    lines = []
    for row, anchor in zip_longest(table.rows.select(headings).iter_rows(), table.anchors):
        cells = (cell(value, headings[at], anchor if at == 1 else None) for at, value in enumerate(row))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return Markup("\n".join(lines))


def _facts(results: Results) -> list[str]:
    pairs, periods = results["monitored_set"].filter("included"), results.periods
    if not periods:
        return []
    outcomes, controls = (pairs.filter(role=role)["outcome_id"].n_unique() for role in (OF_INTEREST, CONTROL))
    exposures = under_pair_ids(pairs, results["comparisons"])["exposure_id"].n_unique()
    analyses = results.analysed["analysis"].drop_nulls().n_unique()
    first, last = (results.when(period, bare=True) for period in (periods[0], periods[-1]))
    return [
        f"Period {first}" if len(periods) == 1 else f"Periods {first} to {last}",
        *([counted(len(results.databases), "database")] if results.databases else []),
        counted(exposures, "exposure"),
        *([f"{analyses:,} analyses"] if analyses > 1 else []),
        f"{counted(outcomes, 'outcome')} of interest",
        counted(controls, "negative control"),
    ]


def _left_out(shown: Results) -> Iterator[tuple[str, str]]:
    """Sentences on what the page leaves out, each with the command that shows the rest."""
    whole = shown.whole
    if shown.is_partial:
        yield (
            f"It shows {len(shown.findings):,} of the {len(whole.findings):,} pairs, with "
            f"{len(shown.signalled):,} of the {len(whole.signalled):,} that have signalled: the strongest of "
            "each kind, and then the most pressing. The answers and warnings count them all, and so does",
            'surveil sql STUDY "FROM overview"',
        )
        yield "Any other pair's figures:", "surveil export STUDY -f png --match EXPOSURE --match OUTCOME"
    if len(shown.shown_periods) < len(whole.periods):
        yield (
            "Figures draw the latest periods and a spread of the earlier ones, about "
            f"{len(shown.shown_periods)} of the {len(whole.periods):,}. Signals rest on every period, "
            "and all are in the tables:",
            'surveil sql STUDY "FROM pairwise_posterior"',
        )


def _payload(figures: list[Figure]) -> str:
    """The figures as compressed JSON. Each frame is held once, by columns, however many figures share it."""
    frames = {id(frame): frame for figure in figures for frame in figure.data}
    places = {identity: place for place, identity in enumerate(frames)}
    described = {
        figure.name: {
            "template": figure.template(),
            "selectors": list(figure.selectors.items()),
            "frames": [places[id(frame)] for frame in figure.data],
        }
        for figure in figures
    }
    columns = ",".join(frame.select(pl.all().implode()).write_ndjson() or "{}" for frame in frames.values())
    text = f'{{"figures":{json.dumps(described, allow_nan=False)},"frames":[{columns}]}}'
    return b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode()


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")

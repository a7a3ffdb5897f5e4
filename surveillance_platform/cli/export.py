"""`surveil export`."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from surveillance_platform.errors import UsageError

if TYPE_CHECKING:
    from surveillance_platform.report.parts import Figure
    from surveillance_platform.report.results import Results

_IMAGES, _TABLES = ("svg", "png", "pdf"), ("csv", "parquet")


@click.command("export")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where to write. Default: DIR/export.",
)
@click.option(
    "--format",
    "-f",
    "formats",
    type=click.Choice([*_IMAGES, *_TABLES, "xlsx"], case_sensitive=False),
    multiple=True,
    help="Of figures, of tables, or xlsx for the workbook; may be repeated. Default: svg, csv and xlsx.",
)
@click.option("--only", metavar="NAME", multiple=True, help="Just this figure or table; may be repeated.")
@click.option(
    "--match", metavar="TEXT", multiple=True, help="Just the views whose labels hold this; may be repeated."
)
@click.option(
    "--max-views",
    type=click.IntRange(1),
    default=25,
    show_default=True,
    help="The most files for one figure.",
)
@click.option(
    "--bias-look", metavar="N", type=int, multiple=True, help="A period for the bias figure; may be repeated."
)
def command(
    folder: Path,
    output: Path | None,
    formats: Sequence[str],
    only: Sequence[str],
    match: Sequence[str],
    max_views: int,
    bias_look: Sequence[int],
) -> None:
    """Write an Excel workbook, the report's figures and the tables, as files.

    A figure with selectors has a file for each view, strongest evidence first. Files of the same names are
    replaced.

    \b
      surveil export my-study
      surveil export my-study -f pdf --only theta_over_looks --match myocarditis
    """
    from surveillance_platform.report.export import write_table
    from surveillance_platform.report.number_text import counted
    from surveillance_platform.report.queries import in_pieces, open_published
    from surveillance_platform.report.results import REPORT_TABLES
    from surveillance_platform.report.workbook import write_workbook
    from surveillance_platform.tables import TABLES
    from surveillance_platform.tables.views import VIEWS

    output = output or folder / "export"
    if output.resolve().is_relative_to((folder / "inbox").resolve()):
        raise UsageError(f"--output {output} is in the inbox, where its files would be read as input")
    images, kinds = (
        [each for each in group if each in (formats or ("svg", "csv"))] for group in (_IMAGES, _TABLES)
    )
    has_workbook = "xlsx" in formats if formats else not only
    with open_published(folder, REPORT_TABLES if images or has_workbook else ()) as results:
        figures = _figures(results, bias_look, match, max_views) if images else {}
        tables = [*TABLES, *VIEWS] if kinds else []
        _check_names(only, [*figures, *tables])
        chosen = [figure for name, figure in figures.items() if not only or name in only]
        drawn = _write_figures(chosen, output / "figures", images, match, max_views)
        tables = [name for name in tables if not only or name in only]
        for name in tables:
            for kind in kinds:
                with _writing(output / "tables" / f"{name}.{kind}") as file:
                    write_table(in_pieces(results.connection, name), kind, file)
        if has_workbook:
            with _writing(output / "results.xlsx") as file:
                write_workbook(results, file)
    if images or kinds:
        click.echo(
            f"Wrote {counted(drawn, 'figure')} and {counted(len(tables) * len(kinds), 'table')} to {output}"
        )
    if has_workbook:
        click.echo(f"Wrote the workbook {output / 'results.xlsx'}")


@contextmanager
def _writing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` once it is complete."""
    from surveillance_platform.store.files import replacing

    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial, partial.open("wb") as file:
        yield file


def _figures(
    results: "Results", bias_looks: Sequence[int], matches: Sequence[str], most_views: int
) -> dict[str, "Figure"]:
    from surveillance_platform.report.briefs import briefs
    from surveillance_platform.report.excerpt import excerpt
    from surveillance_platform.report.export import exported_pairs
    from surveillance_platform.report.methods import figure_sections
    from surveillance_platform.report.parts import Section
    from surveillance_platform.report.period_text import name_periods
    from surveillance_platform.report.scan_section import scan_section

    if absent := sorted(set(bias_looks) - set(results.periods)):
        raise UsageError(f"--bias-look {absent[0]}: the study has {name_periods(results.periods)}")
    shown = excerpt(results, exported_pairs(results, matches, most_views), bias_looks)
    if shown.is_partial:
        click.echo(
            f"Figures are of {len(shown.findings):,} of the {len(results.findings):,} pairs; "
            "--match chooses others by name"
        )
    sections = [Section("Briefs", items=briefs(shown)), *figure_sections(shown, bias_looks or None)]
    sections.append(scan_section(results))
    return {figure.name: figure for section in sections for figure in section.figures}


def _check_names(names: Sequence[str], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        choices = ", ".join(sorted(set(known))) or "none"
        raise UsageError(f"--only {unknown[0]}: in the formats asked for, this study has {choices}")


def _write_figures(
    figures: Sequence["Figure"], folder: Path, formats: Sequence[str], matches: Sequence[str], most: int
) -> int:
    from surveillance_platform.report.export import named_views
    from surveillance_platform.report.vega import render

    views = [(figure, list(named_views(figure, matches))) for figure in figures]
    if matches and not any(found for _, found in views):
        raise UsageError(f"--match: no view of a figure has {' and '.join(map(repr, matches))} in its labels")
    for figure, found in views:
        for stem, choice in found[:most]:
            spec = figure.spec(choice)
            for image_format in formats:
                with _writing(folder / f"{stem}.{image_format}") as file:
                    file.write(render(spec, image_format))
        if len(found) > most:
            click.echo(
                f"{figure.name}: the first {most} of {len(found):,} views; see --match and --max-views"
            )
    return len(formats) * sum(min(most, len(found)) for _, found in views)

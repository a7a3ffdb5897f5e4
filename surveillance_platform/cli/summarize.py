"""`surveil summarize`."""

from pathlib import Path

import click

from surveillance_platform.cli import printable
from surveillance_platform.cli.run import say


@click.command("summarize")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="CSV, or Parquet if it is named so.",
)
@click.option("--site", help="Its database_id in the study that pools it.  [default: the study's name]")
@click.option(
    "--min-count",
    type=click.IntRange(min=3),
    default=5,
    show_default=True,
    help="Mask the counts from 1 to under this.",
)
def command(folder: Path, output: Path, site: str | None, min_count: int) -> None:
    """Write the study's likelihoods as one file to share, with small counts masked.

    Nothing is fitted. Another study pools such files from its inbox, under [model] databases = "pool".
    """
    from surveillance_platform.analysis.monitored import sets_to_fit
    from surveillance_platform.analysis.site_summary import count_masked, shared_likelihoods
    from surveillance_platform.inputs.ids import without_formulas
    from surveillance_platform.inputs.issues import counted
    from surveillance_platform.records import read_study
    from surveillance_platform.store.files import replacing
    from surveillance_platform.store.study_files import refuse_own_place
    from surveillance_platform.study import load_study

    study = load_study(folder)
    refuse_own_place(study, output)
    data = read_study(study, say=say)
    shared = shared_likelihoods(data, sets_to_fit(data, study), study.settings, site or study.name, min_count)
    output.parent.mkdir(parents=True, exist_ok=True)
    with replacing(output) as partial, partial.open("wb") as stream:
        if output.suffix.lower() == ".parquet":
            shared.write_parquet(stream)
        else:
            without_formulas(shared).write_csv(stream)

    lines = [
        f"Wrote {counted(shared.height, 'likelihood')} to {output}. In {count_masked(shared):,} of them, "
        f"a count under {min_count} is masked."
    ]
    if shared["period_id"].n_unique() > 1:
        lines += ["Warning: the counts are cumulative, so two periods give the events between them."]
    if study.settings.analyses[1:]:
        lines += [
            "Warning: where one analysis lies within another, their counts give the events between them."
        ]
    if problems := data.issues.filter(data.issues["severity"] != "info").height:
        lines += [f"The input has {counted(problems, 'problem')}, which the file omits; see `surveil check`."]
    click.echo(printable("\n".join(lines)))

"""`surveil init`."""

import filecmp
import shutil
from collections.abc import Mapping
from pathlib import Path

import click

from surveillance_platform.cli import printable
from surveillance_platform.errors import UsageError
from surveillance_platform.escapes import quoted

_SOURCE = click.Path(exists=True, path_type=Path)


@click.command("init")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.argument("further", metavar="", nargs=-1, type=_SOURCE)
@click.option(
    "--from",
    "sources",
    metavar="FILE...",
    multiple=True,
    type=_SOURCE,
    help="Copy these files or folders into the inbox, and write settings that fit them.",
)
def command(folder: Path, further: tuple[Path, ...], sources: tuple[Path, ...]) -> None:
    """Start a study: a commented study.toml and an inbox.

    Nothing is overwritten, and nothing is written if the files given with --from are faulty.
    """
    from surveillance_platform.inputs.proposal import Proposal, propose, starter_toml
    from surveillance_platform.store.files import replacing
    from surveillance_platform.study.folder import SETTINGS_FILE
    from surveillance_platform.study.input_settings import InputSettings

    settings_file, inbox = folder / SETTINGS_FILE, folder / "inbox"
    if further and not sources:
        raise click.UsageError("to start from files, put --from before them")
    if settings_file.exists():
        raise UsageError(f"{settings_file} already exists; to add data to that study, put it in {inbox}")
    files = _inbox_files([*sources, *further], inbox)
    proposal = Proposal()
    if sources:
        from surveillance_platform.records.proposal import propose_records
        from surveillance_platform.records.sources.files import holds_records

        proposal = propose_records(files) if holds_records(files, InputSettings()) else propose(files)
    try:
        inbox.mkdir(parents=True, exist_ok=True)
        for name, source in files.items():
            if not (target := inbox / name).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                with replacing(target) as partial:  # a hidden name, so that no run reads half a file
                    shutil.copyfile(source, partial)
        # Last, so that a folder left half written is not taken for a study.
        with settings_file.open("xb") as stream:
            stream.write(starter_toml(proposal.lines).encode())
    except OSError as error:
        raise UsageError(f"{folder} cannot be written: {error.strerror}") from None

    steps = proposal.notes if sources else [f"Put data in {inbox}, and name the outcomes in {SETTINGS_FILE}."]
    lines = [
        f"Wrote {settings_file}.",
        *steps,
        "Then:",
        f"  surveil check {quoted(folder)}",
        f"  surveil run {quoted(folder)}",
    ]
    click.echo(printable("\n".join(lines)))


def _inbox_files(sources: list[Path], inbox: Path) -> Mapping[str, Path]:
    """Map each name that the inbox will hold to its source file. Files already there are included."""
    from surveillance_platform.inputs.discovery import files_under, label_of, period_folder, why_ignored

    files: dict[str, Path] = {}
    for source in [*([inbox] if inbox.is_dir() else []), *sources]:
        if source.is_dir():
            # Folders keep their names where those tell files apart, or give a period.
            is_alone = source == inbox or len(sources) == 1
            prefix = period_folder(source) if is_alone else Path(source.resolve().name)
            found = {prefix / path.relative_to(source): path for path in files_under(source)}
        else:
            found = {period_folder(source.parent) / source.name: source}
        for relative, path in found.items():
            if reason := why_ignored(relative):
                click.echo(printable(f"Ignored {path}: {reason}."))
            elif not filecmp.cmp(other := files.setdefault(label_of(relative), path), path, shallow=False):
                raise UsageError(f"{other} and {path} would both be {inbox / relative}; rename one")
    return files

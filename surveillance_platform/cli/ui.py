"""`surveil ui`."""

from pathlib import Path

import click


@click.command("ui")
@click.argument(
    "folders", metavar="DIR...", nargs=-1, required=True, type=click.Path(file_okay=False, path_type=Path)
)
@click.option("--port", default=3000, show_default=True, type=click.IntRange(1, 65535), help="On 127.0.0.1.")
def command(folders: tuple[Path, ...], port: int) -> None:
    """Keep studies current, and serve Dagster's web UI.

    Each study's sensor fits and publishes whatever lands in its inbox, until Ctrl-C or SIGTERM. The UI has no
    login, so it listens on this machine only.
    """
    from surveillance_platform.cli.run import say
    from surveillance_platform.serving.services import serve

    serve(folders, port, say)

"""`surveil notify`."""

from pathlib import Path

import click

from surveillance_platform.cli import printable
from surveillance_platform.cli.run import say
from surveillance_platform.errors import SurveillanceError


@click.command("notify")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--test", "is_test", is_flag=True, help="Send a test message to every address.")
def command(folder: Path, is_test: bool) -> None:
    """Send the messages that are waiting, or a test message.

    Every run sends them too. Exits 1 if an address of [notify] urls does not take its messages.
    """
    from surveillance_platform.alerts.notifier import notifying, require_addresses, send_test
    from surveillance_platform.store.locks import run_lock
    from surveillance_platform.study import load_study

    study = load_study(folder)
    require_addresses(study)
    if is_test:
        answers = send_test(study)
        for label in (label for label, reason in answers.items() if not reason):
            click.echo(printable(f"Sent a test message to {label}."))
        faults = [f"not delivered to {label}: {reason}" for label, reason in answers.items() if reason]
    else:
        faults = []
        with run_lock(study.folder, say), notifying(study.folder, faults.append, is_run=False):
            pass
    if faults:
        raise SurveillanceError("\n".join(faults))
    if not is_test:
        click.echo("No message is waiting.")

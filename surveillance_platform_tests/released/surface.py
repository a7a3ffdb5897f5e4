"""The names that a program can use, a line of text for each. It may rely on those that are `documented`."""

import inspect
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import pytest

import surveillance_platform as sp
from surveillance_platform.cli import main
from surveillance_platform.definitions import defs
from surveillance_platform.study import Settings
from surveillance_platform.study.validation import SECTIONS
from surveillance_platform.tables import TABLES
from surveillance_platform.tables.views import VIEWS


def surface():
    return sorted({*_python(), *_commands(), *_settings(), *_tables(), *_dagster()})


def required_arguments(lines):
    """These may never grow for a function or a command that was released."""
    return {line for line in lines if line.startswith("requires ")}


def documented(lines, checkout):
    """Of the Python names, those that the manual shows. It shows all else, itself or through `--help`."""
    pages = [checkout / "README.md", *(checkout / "docs").glob("*.md")]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    section = manual.partition("## From Python")[2].partition("\n## ")[0]

    def is_shown(line):
        name = line.split()[1].removeprefix(f"{sp.__name__}.")
        owner, _, own = name.rpartition(".")
        if owner == "FitResult":
            return re.search(rf"\b{own}\b" if "_" in own else rf"(result\.|`){own}\b", section)
        return not owner and re.search(rf"\bsp\.{own}\b", manual)

    return [line for line in lines if sp.__name__ not in line or is_shown(line)]


def _python():
    for name in sp.__all__:
        yield from _described(f"{sp.__name__}.{name}", getattr(sp, name))


def _described(path, thing):
    yield f"python {path}"
    if inspect.isfunction(thing):
        for place, argument in enumerate(inspect.signature(thing).parameters.values()):
            yield f"python {path} takes {argument.name}"
            if argument.kind is argument.POSITIONAL_OR_KEYWORD:
                yield f"python {path} takes {argument.name} at {place}"
            if argument.default is argument.empty and "VAR" not in argument.kind.name:
                yield f"requires {path} {argument.name}"
    elif thing is sp.FitResult:
        for name in {*vars(thing), *inspect.get_annotations(thing)}:
            if not name.startswith("_"):
                yield from _described(f"{path}.{name}", vars(thing).get(name))


def _commands():
    context = click.Context(main)
    commands = {f"surveil {name}": main.get_command(context, name) for name in main.list_commands(context)}
    for name, command in {"surveil": main, **commands}.items():
        yield f"command {name}"
        for place, parameter in enumerate(command.params):
            spellings = parameter.opts if isinstance(parameter, click.Option) else [f"argument {place}"]
            for spelling in [*spellings, *parameter.secondary_opts]:
                yield f"command {name} {spelling}"
                yield from (f"command {name} {spelling} {c}" for c in getattr(parameter.type, "choices", ()))
                if parameter.required:
                    yield f"requires {name.replace(' ', '-')} {spelling}"


def _settings():
    yield from (f"setting {key}" for key in Settings.model_fields)
    for name, section in SECTIONS.items():
        yield from (f"setting [{name}] {key}" for key in section.model_fields)


def _tables():
    for table in [*TABLES.values(), *(view.table for view in VIEWS.values())]:
        yield from (f"column {table.name}.{column.name}" for column in table.columns)


def _dagster():
    with TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        Path(folder, "study.toml").write_text('name = "study"')
        patch.setenv("SURVEIL_STUDIES", folder)
        repository = defs().get_repository_def()
    graph = repository.asset_graph
    for key in graph.get_all_asset_keys():
        yield f"asset {key.to_user_string()}"
        if graph.get(key).is_partitioned:
            yield f"asset {key.to_user_string()} is partitioned"
    yield from (f"check {key.to_user_string()}" for key in graph.asset_check_keys)
    yield from (f"job {job.name}" for job in repository.get_all_jobs() if not job.name.startswith("__"))
    yield from (f"sensor {sensor.name}" for sensor in repository.sensor_defs)
    yield from (f"schedule {schedule.name}" for schedule in repository.schedule_defs)

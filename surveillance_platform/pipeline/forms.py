"""The jobs that people launch from a form: recording a decision, and sending a test message.

They take no store, so that they work while the inbox is broken.
"""

from enum import Enum

import dagster as dg
from pydantic import Field

from surveillance_platform.alerts.notifier import send_test
from surveillance_platform.errors import SurveillanceError
from surveillance_platform.pipeline.names import Names
from surveillance_platform.review.decisions import publish_decisions, record_decision
from surveillance_platform.study import load_study
from surveillance_platform.tables.findings import STATUSES

Status = Enum("Status", {status: status for status in STATUSES})  # type: ignore[misc]


class Decision(dg.Config):
    exposure: str = Field(description="Its id or its name, in quotes.")
    outcome: str = Field(description="Its id or its name, in quotes.")
    status: Status = Field(description=" ".join(f"{name}: {meaning}" for name, meaning in STATUSES.items()))
    note: str = Field(description="Why.")
    reviewer: str = Field(description="Your name.")


def review_job(names: Names) -> dg.JobDefinition:
    @dg.op(name=names("record_decision"))
    def record(context: dg.OpExecutionContext, config: Decision) -> None:
        if not config.reviewer.strip():  # the login name would be the server's
            raise dg.Failure("a decision needs a reviewer")
        form = (config.exposure, config.outcome, config.status.value, config.note, config.reviewer)
        is_rerun = context.run.parent_run_id is not None
        context.log.info(" ".join(record_decision(names.folder, *form, is_rerun)))
        try:
            if not publish_decisions(names.folder, context.log.info):
                context.log.info("The next run publishes it.")
        except (SurveillanceError, OSError) as error:  # a failed run would invite the same decision again
            context.log.warning(f"The decision is safe, and the next run publishes it. {error}")

    blank = dict.fromkeys(Decision.model_fields, "") | {"status": "under_assessment"}

    @dg.job(
        name=names("review"),
        description="Record a decision on a signal: fill in the form in the Launchpad.",
        config={"ops": {record.name: {"config": blank}}},
    )
    def job() -> None:
        record()

    return job


def test_message_job(names: Names) -> dg.JobDefinition:
    @dg.op(name=names("send_test_message"))
    def send(context: dg.OpExecutionContext) -> None:
        answers = send_test(load_study(names.folder))
        context.log.info(
            f"Sent to {sum(reason is None for reason in answers.values())} of {len(answers)} addresses."
        )
        if failed := [f"Not delivered to {label}: {reason}." for label, reason in answers.items() if reason]:
            raise dg.Failure(" ".join(failed))

    @dg.job(name=names("test_message"), description="Send a test message to each of `[notify] urls`.")
    def job() -> None:
        send()

    return job

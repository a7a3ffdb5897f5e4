"""The former path of `evaluation.summaries`."""

from surveillance_platform.evaluation.summaries import match_false_alarms  # noqa: F401

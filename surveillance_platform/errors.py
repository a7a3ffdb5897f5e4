"""The errors that the platform raises on purpose. Each message stands alone, with no traceback."""


class SurveillanceError(Exception):
    """A failure with a known cause. Commands exit 1, unless it is a `UsageError`."""


class UsageError(SurveillanceError, ValueError):
    """Something the user gave is wrong. Commands exit 2."""


class SettingsError(UsageError):
    """A wrong key or value in `study.toml`, or in the arguments of `fit`."""


class InputError(UsageError):
    """An input file or frame that cannot be used. The message names the file, and the row or column.

    A message that quotes the file comes with one that does not, `unquoted`, for a study of patient records.
    """

    def __init__(self, message: str, unquoted: str | None = None) -> None:
        super().__init__(message)
        self.unquoted = unquoted or message


class NoDataError(InputError):
    """Nothing has landed that the study could fit."""


class SamplingError(SurveillanceError):
    """A sampler reached numbers that are not finite, so it has no result."""


class NotReadyError(SurveillanceError):
    """An asset was asked for before one that it is made from."""


class UnreadRecords(SurveillanceError):
    """The records have changed since they were last read, and the caller has no time to read them."""

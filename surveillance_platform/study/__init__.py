"""A study: its folder and its settings."""

from surveillance_platform.study.folder import Study, load_study
from surveillance_platform.study.settings import Settings
from surveillance_platform.study.validation import parse_settings

__all__ = ["Settings", "Study", "load_study", "parse_settings"]

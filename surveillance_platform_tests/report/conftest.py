import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from surveillance_platform_tests.report.reader import Reader

_NAMES = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")  # lightest first
_NO_GPU = ["--disable-gpu", "--disable-software-rasterizer"]  # or Chromium emulates one, slowly


@pytest.fixture
def browser():
    """The system's Chromium, or else Playwright's own. CI must have one.

    Dagster cannot run in this thread while Playwright does, so each test has a browser of its own.
    """
    with sync_playwright() as playwright:
        names = (*_NAMES, playwright.chromium.executable_path)
        path = next(filter(None, map(shutil.which, names)), None)
        if path is None and not os.environ.get("CI"):
            pytest.skip("Chromium is not installed")
        browser = playwright.chromium.launch(executable_path=path, args=_NO_GPU)
        yield browser
        browser.close()


@pytest.fixture
def read(browser, tmp_path):
    """Opens a report, given as a path or as text, in a browser that has no network."""
    context = browser.new_context(offline=True)

    def opened(report):
        if not isinstance(report, Path):
            (tmp_path / "report.html").write_text(report, encoding="utf-8")
            report = tmp_path / "report.html"
        return Reader(context, report)

    yield opened
    context.close()

"""The report of a large study: its size, and the time to write it, open it and change a view.

python -m surveillance_platform_tests.benchmarks.report_size [STUDY]

With no study, the tables are made up, in each of `SHAPES`.
"""

import shutil
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

from surveillance_platform.report.page import render_report
from surveillance_platform.report.queries import open_published
from surveillance_platform.report.results import REPORT_TABLES
from surveillance_platform.study import Study
from surveillance_platform_tests.report.made_up import made_up, publish
from surveillance_platform_tests.report.reader import Reader

SHAPES = (
    {"exposures": 20, "outcomes": 200, "controls": 50, "periods": 12},
    {"exposures": 100, "outcomes": 2000, "controls": 100, "periods": 1, "signal": {"threshold": 0.7}},
    {"exposures": 4, "outcomes": 50, "controls": 30, "periods": 26},
    {"exposures": 4, "outcomes": 50, "controls": 30, "periods": 260},
)


def main(folder=None):
    if folder:
        measure(Path(folder))
        return
    for shape in SHAPES:
        print(shape)
        with TemporaryDirectory() as scratch:
            publish(*made_up(**shape, draws=4000, model={"sensitivity_ranks": [3]}), Path(scratch))
            measure(Path(scratch))


def written(folder):
    start = time.process_time()
    with open_published(folder, REPORT_TABLES) as results:
        page = render_report(results, Study(folder, results.settings)).encode()
    return page, time.process_time() - start


def measure(folder):
    written(folder)  # so that the charts are in the user's cache
    page, seconds = written(folder)
    print(f"{len(page) / 1e6:.1f} MB, read and written in {seconds:.1f} CPU-seconds")
    with TemporaryDirectory() as scratch, sync_playwright() as playwright:
        path = Path(scratch) / "report.html"
        path.write_bytes(page)
        context = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_context(
            offline=True
        )
        start = time.perf_counter()
        report = Reader(context, path)
        print(f"all {len(report.figures)} figures drawn in {time.perf_counter() - start:.1f} s")
        for figure in ("heatmap_theta", "theta_over_looks", "factor_and_pairwise"):
            last = (
                report.page.locator(f"#{figure} select").first.locator("option").last.get_attribute("value")
            )
            start = time.perf_counter()
            report.choose(figure, "", last)
            print(f"{figure}: a new view in {time.perf_counter() - start:.2f} s")
        report.assert_sound()


if __name__ == "__main__":
    main(*sys.argv[1:])

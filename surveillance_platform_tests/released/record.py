"""Record a release: the names that its manual shows, and a small study as it stores one.

In a checkout of the release, with a study folder whose path gives nothing away, since Dagster stores it:

    python -m surveillance_platform_tests.released.record COMMIT STUDY
"""

import shutil
import sys
import tarfile
from pathlib import Path

import polars as pl

from surveillance_platform_tests.alerts.servers import webhook
from surveillance_platform_tests.released.surface import documented, surface
from surveillance_platform_tests.small_study import configure, counts, create, land, surveil


def store_study(folder):
    """With a signal that was withdrawn, and one that stands and has been reviewed; an evaluation; the first
    reports of two periods; and messages, of which two have been sent and two still wait."""
    evaluate = {"folds": 4, "rate_ratios": [4.0], "replicates": 1}
    with webhook() as hook:
        create(folder, evaluate=evaluate, notify={"urls": [hook.url]})
        land(folder, 2, counts(2, fever_ratio=4))
        surveil("run", folder)
        land(folder, 2)
        surveil("run", folder)
        hook.status = 503
        land(folder, 3, counts(3).with_columns(observed=pl.lit("many")))
        surveil("run", folder, status=2)
        land(folder, 3, counts(3, fever_ratio=4))
        surveil("evaluate", folder)
        for status in ("validated", "under_assessment"):
            surveil(
                "review", folder, "a", "fever", "--status", status, "--note", "Fièvre", "--reviewer", "Team"
            )
    configure(folder, evaluate=evaluate)
    shutil.rmtree(folder / ".surveil" / "running")


def main(commit, study):
    output = Path(__file__).with_name(commit)
    output.mkdir(exist_ok=True)
    (output / "surface.txt").write_text("\n".join(documented(surface(), Path.cwd())) + "\n", encoding="utf-8")
    store_study(Path(study))
    with tarfile.open(output / "study.tar.xz", "w:xz", preset=9) as archive:
        archive.add(study, "small")


if __name__ == "__main__":
    main(*sys.argv[1:])

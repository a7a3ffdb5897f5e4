"""Record a release: its public surface, and a small study as it stores one.

In a checkout of the release, with a study folder whose path gives nothing away, since Dagster stores it:

    python -m surveillance_platform_tests.released.record COMMIT STUDY
"""

import shutil
import sys
import tarfile
from pathlib import Path

from surveillance_platform_tests.released.surface import surface
from surveillance_platform_tests.small_study import counts, create, land, surveil


def store_study(folder):
    """With a signal that was withdrawn, one that stands, and an evaluation."""
    create(folder, evaluate={"folds": 4, "rate_ratios": [4.0], "replicates": 1})
    land(folder, 2, counts(2, fever_ratio=4))
    surveil("run", folder)
    land(folder, 2)
    surveil("run", folder)
    land(folder, 3, counts(3, fever_ratio=4))
    surveil("evaluate", folder)
    (folder / "report.html").unlink()  # large, and made from the rest
    shutil.rmtree(folder / ".surveil" / "running")


def main(commit, study):
    output = Path(__file__).with_name(commit)
    output.mkdir(exist_ok=True)
    (output / "surface.txt").write_text("\n".join(surface()) + "\n", encoding="utf-8")
    store_study(Path(study))
    with tarfile.open(output / "study.tar.xz", "w:xz", preset=9) as archive:
        archive.add(study, "small")


if __name__ == "__main__":
    main(*sys.argv[1:])

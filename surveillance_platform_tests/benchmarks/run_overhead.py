"""What each of the 12 periods of the real data costs under the sensor, over every process of `surveil ui`.

SURVEIL_REFERENCE_DATA=... python -m surveillance_platform_tests.benchmarks.run_overhead [REPEATS]
"""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from surveillance_platform_tests.benchmarks.commands import cpu_under_the_sensor, timed_run
from surveillance_platform_tests.benchmarks.measuring import real_data, spread

PROFILES = real_data("eumaeus-ccae/likelihood_profile.csv")
SETTINGS = """
[monitor]
outcomes = [73302, 74194, 193530, 195500, 197494]
negative_controls = "rest"
"""


def new_study(folder, settings=SETTINGS, before='preset = "original"\n'):
    (folder / "inbox").mkdir(parents=True)
    shutil.copyfile(PROFILES, folder / "inbox" / PROFILES.name)
    (folder / "study.toml").write_text(before + settings)
    return folder


def main(repeats=3):
    if PROFILES is None:
        print("SURVEIL_REFERENCE_DATA is not set, so the real data's run is not measured.")
        return
    sensed = []
    with TemporaryDirectory() as scratch:
        timed_run(new_study(Path(scratch) / "compile", SETTINGS + "last_period = 1"))
        for repeat in range(repeats):
            folder = new_study(Path(scratch) / f"sensed_{repeat}")
            file = (folder / "inbox" / PROFILES.name).rename(folder / PROFILES.name)
            sensed.append(cpu_under_the_sensor(folder, file))
    print("CPU seconds a period under the sensor:", spread([cpu / 12 for cpu in sensed]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

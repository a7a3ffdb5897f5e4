"""What the weights on alpha gain and cost, where drugs come in classes; and their time in a network.

python -m surveillance_platform_tests.benchmarks.borrowing [power] [false_alarms] [sizes] [network]
"""

import sys
import tracemalloc

from surveillance_platform.analysis.sequential.alpha_shares import share_alpha
from surveillance_platform.analysis.sequential.scores import score_period
from surveillance_platform.tables.inputs import PAIR_COUNTS
from surveillance_platform_tests.benchmarks.measuring import timed
from surveillance_platform_tests.class_studies import Design, class_counts, periods_of, rates


def show(studies, *designs, givens=(False, True)):
    for design in designs:
        for given in givens:
            found = rates(studies, given=given, **design)
            said = ", ".join(f"{name} {value:.1f}" for name, value in found._asdict().items())
            print(f"{studies} studies of {design}, given {given}: {said}", flush=True)


def power():
    show(30, {"members": 1}, {"members": 0.8}, {"members": 0}, givens=(False, True, "wrong"))
    show(30, {"members": 1, "class_bias": 0.8}, {"members": 0, "class_bias": 0.8})


def false_alarms():
    no_effect = [{"doubled": 0, "class_bias": 0.8, "expected": each} for each in (6, 100)]
    show(30, *no_effect, no_effect[1] | {"control_size": 0.05})
    show(10, *(each | {"looks": 12} for each in (*no_effect, {"members": 0.8}, {"members": 0})))


def sizes():
    small, large = (
        {"exposures": 8, "classes": 2, "outcomes": 10},
        {"exposures": 60, "classes": 10, "outcomes": 150},
    )
    show(150, small, small | {"members": 0})
    show(30, {"classes": 12})
    show(4, large, large | {"members": 0})


def network():
    counts = class_counts(1, Design(exposures=100, classes=10, outcomes=2000, controls=100))
    [period], settings = periods_of(counts)
    scores, _, controls = score_period(*period, PAIR_COUNTS.empty(), settings)
    seconds, _ = timed(share_alpha, scores, controls)
    tracemalloc.start()
    share_alpha(scores, controls)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    print(
        f"The weights of {len(scores):,} pairs take {seconds:.1f} CPU seconds, and {peak:.0f} MiB of arrays"
    )


PARTS = {part.__name__: part for part in (power, false_alarms, sizes, network)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()

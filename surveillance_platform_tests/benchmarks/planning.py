"""The power that a plan gives, against that of simulated studies under the product's own test.

python -m surveillance_platform_tests.benchmarks.planning [NUMBER OF A DESIGN]...
"""

import sys

import numpy as np

from surveillance_platform_tests.planning.studies import even, planned_power, simulated_power


def design(total, looks, ratio, bias_sd, controls=0, **more):
    fixed = {"expected": even(total, looks), "rate_ratios": [1, ratio]}
    return fixed | {"bias_sd": bias_sd, "controls": controls} | more


MAXSPRT = {"test": "maxsprt"}
DESIGNS = (
    design(2, 1, 4, 0.2, 30),
    design(2, 12, 4, 0.0, 5),
    design(20, 1, 2, 0.4, 5),
    design(20, 26, 2, 0.2, 30),
    design(20, 12, 1.7, 0.0, 100),
    design(20, 6, 4, 0.2, 0),
    design(1000, 12, 1.5, 0.2, 5),
    design(1000, 4, 1.1, 0.0, 30),
    design(1000, 6, 2, 0.4, 30),
    design(10, 16, 3, 0.2, 20, control_expected=np.geomspace(0.5, 200, 20)) | {"looks": None},
    design(10, 6, 4, 0.1, 20, alpha=0.01, min_events=8, min_rate_ratio=1.5),
    design(3, 12, 5, 0.2, 30, comparator_ratio=1),
    design(30, 4, 2, 0.3, 5, comparator_ratio=1),
    design(30, 26, 1.7, 0.0, 30, comparator_ratio=4),
    design(1000, 1, 1.5, 0.2, 30, comparator_ratio=2),
    design(5, 26, 2.5, 0.0, **MAXSPRT),
    design(100, 12, 1.3, 0.2, **MAXSPRT),
    design(10, 16, 2, 0.0, **MAXSPRT, min_events=4) | {"looks": None, "expected": even(4, 16) ** 2},
    design(5, 1, 3, 0.0, **MAXSPRT, comparator_ratio=1),
    design(5, 12, 3, 0.0, **MAXSPRT, comparator_ratio=1),
    design(30, 26, 1.6, 0.1, **MAXSPRT, comparator_ratio=4),
    design(500, 4, 1.15, 0.0, **MAXSPRT, comparator_ratio=1),
    design(20, 4, 2, 0.2, 30, borrow=True),
)

if __name__ == "__main__":
    print("Percent by the last look, planned / simulated; and the widest gap at any look")
    for number in map(int, sys.argv[1:] or range(len(DESIGNS))):
        own = DESIGNS[number]
        is_alike = own["controls"] == 0  # so every study has the same boundaries, and one will do
        size = (1, 5000) if is_alike else (60, 100) if "borrow" in own else (400, 15)
        simulated = 100 * simulated_power(*size, **own)
        planned = 100 * planned_power(**{key: value for key, value in own.items() if key != "borrow"})
        said = {key: value for key, value in own.items() if np.isscalar(value) or value is None}
        print(
            f"{number:2} {own['expected'][-1]:g} expected in {len(own['expected'])} looks, {said}:",
            *(
                f"RR {ratio:g} {one[-1]:.1f} / {other[-1]:.1f};"
                for ratio, one, other in zip(own["rate_ratios"], planned, simulated, strict=True)
            ),
            f"gap {np.abs(planned - simulated).max():.1f}",
            flush=True,
        )

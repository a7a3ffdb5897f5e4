"""Small cases of each extension, and what NUTS finds for them.

NUTS takes minutes to compile, so its seeded answers are kept in `nuts_answers.json`. After a change to a
case, to a model in `nuts.py` or to a prior, make them again with `make nuts-answers`.
"""

import json
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surveillance_platform.inference import model as constants
from surveillance_platform_tests.fitting import prepare
from surveillance_platform_tests.prior_studies import PriorStudy, draw_study

ANSWERS = Path(__file__).with_name("nuts_answers.json")
THETA = np.array([[1.2, 0.1, 0.5], [0.8, -0.1, -0.6]])
LONG = {"draws": 8000}


class Case(NamedTuple):
    """Of stage 1; or of stage 2, given that the bias is `fixed`. Rank 0 is the pairwise model."""

    study: PriorStudy
    family: str
    quantities: tuple[str, ...]
    n_databases: int = 1
    shared: bool = False
    rank: Any = 0
    fixed: dict[str, float] | None = None

    def prepared(self):
        tau_sd = 0.5 if self.shared and not self.fixed else None
        model = {"bias": self.family, "rank": self.rank or 1, "databases": "pool", "shared_bias": self.shared}
        return prepare(self.study, LONG, tau_sd, **model)

    @property
    def fingerprint(self):
        priors = {name: value for name, value in vars(constants).items() if name.isupper()}
        given = self.study.counts.write_csv(float_precision=6), self[1:], sorted(priors.items())
        return sha256(repr(given).encode()).hexdigest()[:16]


def _given_the_bias(rank, family, n_databases, shared):
    study = draw_study(2, theta=THETA, n_controls=6, expected=20.0, n_databases=n_databases)
    fixed = {"mu": 0.1, "tau": 0.2, "wild_share": 0.15, "wild_ratio": 4.0}
    if shared:
        fixed |= {"tau": 0.45, "outcome_loading": 0.3, "pair_loading": 0.25 * (n_databases > 1)}
    quantities = ("theta", "spread", "beta") if n_databases > 1 else ("theta",)
    return Case(study, family, quantities, n_databases, shared, rank, fixed)


_HEAVY = draw_study(2, theta=THETA, n_controls=15, expected=40.0, family="student_t")
_SHARED = draw_study(3, theta=THETA, n_controls=10, expected=15.0, n_databases=2, shared=True)
CASES = {
    "Student t bias": Case(_HEAVY, "student_t", ("mu", "tau")),
    "mixture bias": Case(_HEAVY, "mixture", ("mu", "tau")),
    "shared bias": Case(_SHARED, "student_t", ("mu", "tau", "shared"), 2, True),
    "a learned rank": _given_the_bias("auto", "normal", 1, False),
    "rank 1, pooled, Student t": _given_the_bias(1, "student_t", 3, False),
    "pairwise, pooled, mixture": _given_the_bias(0, "mixture", 2, False),
    "pairwise, pooled, Student t, shared": _given_the_bias(0, "student_t", 2, True),
    "pairwise, shared": _given_the_bias(0, "normal", 1, True),
}


def answer(case):
    from surveillance_platform_tests import nuts  # which needs the bench extra

    counts, split = nuts.count_arrays(case.prepared()[0], case.study.outcomes), len(case.study.outcomes)
    if case.fixed:
        by_row = {name: np.full(counts.shape[1], value) for name, value in case.fixed.items()}
        model = nuts.effect_model(*counts[:, :, :split], by_row, case.rank, case.family, case.n_databases)
    elif case.shared:
        model = nuts.shared_bias_model(*counts[:, :, split:], case.n_databases)
    else:
        model = nuts.bias_model(*counts[:, :, split:], case.family)
    draws = nuts.sample(
        nuts.compile_model(model), draws=10_000, tune=1000, chains=2, seed=1, target_accept=0.85
    )
    found = {"fingerprint": case.fingerprint}
    for name in case.quantities:
        values = draws[name].to_numpy().reshape(20_000, -1)
        found[name] = {
            "mean": values.mean(axis=0).round(5).tolist(),
            "sd": values.std(axis=0).round(5).tolist(),
        }
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(answer(case))}" for name, case in CASES.items())
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")

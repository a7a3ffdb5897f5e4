"""The demo study: fictional vaccines against a historical comparator, with sparse counts and real bias.

`write_study(simulate_demo(), folder)` writes what `data/demo` holds.
"""

import json

import numpy as np
import polars as pl

from surveillance_platform.simulation.folder import SimulatedStudy, Truth

_SEED = 1
"""That of `surveil simulate` and of the sampler. The demo shows whatever it gives, misses included."""
_YEAR, _YEARLY_DOSES = 2025, 1_000_000

# Name, mu, tau, and the doses given in each month, as a share of a typical vaccine's year.
_VACCINES = {
    "V1": ("Demoflu", 0.25, 0.15, np.array([4, 16, 30, 28, 18, 10, 6, 4, 3, 2, 2, 2]) / 100),
    "V2": ("Fictivax", -0.10, 0.20, np.full(12, 7) / 100),
    "V3": ("Mockrix", 0.40, 0.20, np.arange(2, 14) / 100),
    "V4": ("Pretendix", 0.05, 0.25, np.array([1, 1, 2, 2, 3, 4, 5, 6, 8, 10, 12, 14]) / 100),
}
# Name, and the events expected in a typical vaccine's year.
_OUTCOMES = {
    "101": ("Anaphylaxis", 14),
    "102": ("Bell's palsy", 70),
    "103": ("Febrile seizure", 45),
    "104": ("Guillain-Barré syndrome", 9),
    "105": ("Immune thrombocytopenia", 22),
    "106": ("Myocarditis", 18),
}
_RATE_RATIOS = {("V1", "106"): 3.0, ("V3", "106"): 2.5, ("V4", "104"): 4.0}
_CONTROLS = (
    "Ankle sprain, Bunion, Carpal tunnel syndrome, Chalazion, Colour blindness, Corneal abrasion, "
    "Dental caries, Deviated septum, Dog bite, Finger fracture, Flat foot, Frostbite, Gallstones, "
    "Ganglion cyst, Haemorrhoids, Hammer toe, Impacted earwax, Ingrown toenail, Inguinal hernia, "
    "Kidney stone, Lipoma, Nasal polyp, Pilonidal cyst, Plantar wart, Rib fracture, Sebaceous cyst, "
    "Sunburn, Tennis elbow, Trigger finger, Varicose veins"
)

_TOML = f"""\
# Every number in this study is simulated, and the vaccines do not exist. truth/ holds the true effects.
name = "demo"
description = "Simulated data: four fictional vaccines, with three true signals planted among biased counts."
preset = "robust"

[monitor]
outcomes = {json.dumps([int(outcome) for outcome in _OUTCOMES])}
negative_controls = "rest"

[model]
sensitivity_ranks = [2]

[signal]
looks = 12
"""


def simulate_demo() -> SimulatedStudy:
    """Four vaccines, six outcomes of interest and thirty negative controls, over twelve months."""
    # NumPy promises never to change this older generator's numbers, so the files stay the same.
    random = np.random.RandomState(_SEED)
    vaccine_names, mu, tau, doses = map(np.array, zip(*_VACCINES.values(), strict=True))
    controls = _CONTROLS.split(", ")
    names = {outcome: name for outcome, (name, _) in _OUTCOMES.items()}
    names |= {str(outcome): name for outcome, name in enumerate(controls, start=201)}

    theta = np.log([[_RATE_RATIOS.get((vaccine, outcome), 1) for outcome in names] for vaccine in _VACCINES])
    bias = random.normal(mu[:, None], tau[:, None], theta.shape)
    truth = Truth(list(_VACCINES), list(names), mu, tau, theta, bias)

    yearly = np.append([events for _, events in _OUTCOMES.values()], random.lognormal(3, 1.2, len(controls)))
    age_effect = random.lognormal(0, 0.3, theta.shape)
    expected = doses.T[:, :, None] * yearly * age_effect  # month, vaccine, outcome
    observed = random.poisson(expected * np.exp(truth.beta))

    pairs = truth.effects_table().select("exposure_id", "outcome_id")
    given = np.repeat((_YEARLY_DOSES * doses.T).round().astype(int), len(names), axis=1)
    counts = pl.concat(
        pairs.with_columns(
            period_id=pl.lit(f"{_YEAR}-{month + 1:02}"),
            observed=observed[: month + 1].sum(0).ravel(),
            expected=expected[: month + 1].sum(0).ravel().round(3),
            doses=given[: month + 1].sum(0),
        )
        for month in range(len(observed))
    )
    return SimulatedStudy(
        toml=_TOML,
        counts=counts,
        exposure_names=pl.DataFrame({"exposure_id": list(_VACCINES), "exposure_name": vaccine_names}),
        outcome_names=pl.DataFrame({"outcome_id": list(names), "outcome_name": list(names.values())}),
        true_effects=truth.effects_table(),
        true_bias=truth.bias_table(),
    )

"""Tables of what is true in a simulated study. Only the figures read them: no model does."""

from surveillance_platform.tables.declaration import EXPOSURE, NUMBER, OUTCOME, Column, Table

TRUE_EFFECTS = Table(
    "true_effects",
    "In a simulated study: each pair's true effect, from `truth/effects.csv`. Otherwise empty.",
    key=(EXPOSURE, OUTCOME),
    values=(
        Column("theta", NUMBER, "The true log rate ratio; 0 for a negative control."),
        Column("beta", NUMBER, "The true log rate ratio plus the pair's true bias, where that is known."),
    ),
    partitioned=False,
)

TRUE_BIAS = Table(
    "true_bias",
    "In a simulated study: each exposure's true, normal bias, from `truth/bias.csv`. Otherwise empty.",
    key=(EXPOSURE,),
    values=(
        Column("mu", NUMBER, "The true centre of the bias."),
        Column("tau", NUMBER, "The true SD of the bias between outcomes."),
    ),
    partitioned=False,
)

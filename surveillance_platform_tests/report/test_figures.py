import base64
import gzip

import numpy as np
import polars as pl
import pytest
from scipy import stats

from surveillance_platform.report.figures.bias_density import BiasDistribution, bias_density
from surveillance_platform.report.figures.forests import database_forest, latest_forest
from surveillance_platform.report.figures.heatmap import heatmap_figures
from surveillance_platform.report.figures.violins import violin_figures
from surveillance_platform.report.previews import bias_preview, heatmap_preview
from surveillance_platform.report.results import Results
from surveillance_platform.report.vega import bundle_path, vega_bundle
from surveillance_platform_tests.report.made_up import made_up, named

MU, TAU = np.array([0.1, 0.4]), np.array([0.2, 0.3])
FAMILIES = {
    "normal": lambda method, x: getattr(stats.norm(MU, TAU), method)(x),
    "student_t": lambda method, x: getattr(stats.t(3, MU, TAU), method)(x),
    "mixture": lambda method, x: (
        0.8 * getattr(stats.norm(MU, TAU), method)(x) + 0.2 * getattr(stats.norm(MU, 4 * TAU), method)(x)
    ),
}


def rows(figure, choice=None):
    return pl.DataFrame(figure.spec(choice)["datasets"]["rows"], infer_schema_length=None)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bias_density_is_its_familys_averaged_over_the_draws(family):
    tables, settings = made_up(exposures=1, periods=1, draws=2, model={"bias": family})
    tables["bias_draws"] = tables["bias_draws"].with_columns(mu=MU, tau=TAU)
    curve = rows(bias_density(Results(tables, settings))).row(0, named=True)
    exact = FAMILIES[family]("pdf", np.array(curve["bias"])[:, None]).mean(axis=1)
    assert curve["density"] == pytest.approx(exact, abs=5e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bias_quantiles_are_those_of_its_family(family):
    scores = np.array([-1.96, -1, 0, 1, 1.96])
    quantiles = BiasDistribution(family, 3, MU, TAU, np.full(2, 0.2), np.full(2, 4)).quantiles(scores)
    below = FAMILIES[family]("cdf", quantiles[:, None]).mean(axis=1)
    assert below == pytest.approx(stats.norm.cdf(scores), abs=1e-3)


def test_the_bias_figure_has_the_papers_looks_or_those_chosen():
    results = Results(*made_up(periods=12))
    drawn = [
        rows(bias_density(results, looks))["period_id"].drop_nulls().unique().sort()
        for looks in (None, [2, 5])
    ]
    assert [looks.to_list() for looks in drawn] == [[1, 4, 8, 12], [2, 5]]


def test_the_bias_figure_has_the_truth_or_else_the_controls():
    tables, settings = made_up()
    assert rows(bias_density(Results(tables, settings)))["control"].count() == 2 * 8
    truth = pl.DataFrame({"exposure_id": ["E1"], "mu": [0.3], "tau": [0.1]})
    drawn = rows(bias_density(Results(tables | {"true_bias": truth}, settings)))
    [curve] = drawn.filter("is_truth").to_dicts()
    assert "control" not in drawn
    assert curve["density"] == pytest.approx(stats.norm(0.3, 0.1).pdf(curve["bias"]), abs=1e-3)


def test_figures_draw_the_numbers_in_the_tables():
    tables, settings = made_up()
    truth = pl.DataFrame({"exposure_id": ["E2"], "outcome_id": ["O3"], "theta": [0.25], "beta": [0.5]})
    results = Results(tables | {"true_effects": truth}, settings)
    pair, model = {"exposure": "E2", "outcome": "O3"}, {"model": "Pairwise model"}
    posterior = tables["pairwise_posterior"].filter(exposure_id="E2", outcome_id="O3")

    violins = rows(violin_figures(results)[0], pair).filter(**model)
    assert set(violins["truth"]) == {0.25}
    forest = rows(latest_forest(results)).filter(
        panel="E2, period 4", row="O3", series="Corrected, pairwise model"
    )
    for end in ("median", "lower", "upper"):
        assert violins[end].to_numpy() == pytest.approx(posterior[f"theta_{end}"].to_numpy(), abs=5e-4)
        assert forest[end].item() == pytest.approx(np.exp(posterior[f"theta_{end}"][-1]), rel=5e-4)
    for quantity, figure in zip(("theta", "beta"), heatmap_figures(results), strict=True):
        cells = rows(figure, model).filter(**pair)[quantity].to_numpy()
        assert cells == pytest.approx(posterior[f"prob_{quantity}_positive"].to_numpy(), abs=5e-4)


def test_with_too_few_controls_every_figure_marks_the_bias_as_assumed():
    results = Results(*made_up(controls=2, status=pl.lit("few_controls")))
    assert set(rows(violin_figures(results)[0])["mark"]) == {"Bias assumed"}
    assert set(rows(heatmap_figures(results)[0])["sign"]) == {"†"}


def test_a_late_database_is_drawn_with_its_latest_estimate():
    tables, settings = made_up(databases=2)
    estimates = tables["pair_estimates"].remove(pl.col("period_id") > 2, database_id="D2")
    drawn = rows(database_forest(Results(tables | {"pair_estimates": estimates}, settings)))
    latest = estimates.filter(period_id=2, database_id="D2", exposure_id="E1", outcome_id="O1")[
        "log_rr"
    ].item()
    assert drawn.filter(row="D2", series="Own data alone")["median"].item() == pytest.approx(
        np.exp(latest), rel=5e-4
    )


def test_a_damaged_cache_of_the_scripts_is_replaced(tmp_path, monkeypatch):
    whole = vega_bundle()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kept = bundle_path()
    kept.parent.mkdir(parents=True, exist_ok=True)
    kept.write_bytes(gzip.compress(b"alert(1)")[:-3])
    vega_bundle.cache_clear()
    assert vega_bundle() == whole
    assert len(gzip.decompress(kept.read_bytes())) > 500_000


def test_a_later_period_finds_its_charts_kept_and_draws_its_own_numbers(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def templates(periods):
        results = Results(*made_up(periods=periods))
        figures = [latest_forest(results), *violin_figures(results), *heatmap_figures(results)]
        return [figure.template() for figure in figures]

    first, kept = templates(7), set(tmp_path.rglob("*.gz"))
    later = templates(8)
    assert len(kept) == 5 and set(tmp_path.rglob("*.gz")) == kept
    assert first[0]["params"] != later[0]["params"]
    assert later[1]["params"] == [{"name": "labels", "value": [0, *"12345678"]}]


@pytest.mark.parametrize(
    ("preview", "names"),
    [(heatmap_preview, ["probability_heatmap"]), (bias_preview, ["bias_posterior", "bias_draws"])],
)
def test_previews_need_only_their_own_tables(preview, names):
    tables, settings = made_up(exposures=14, outcomes=30, periods=2)
    tables = named({name: tables[name] for name in names}, ["</text> & \x07"], ["\N{SYRINGE}" * 99])
    picture = preview(tables, settings).split("base64,")[1].rstrip(")")
    assert base64.b64decode(picture).startswith(b"\x89PNG")
    assert preview({}, settings) is None

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surveillance_platform import SettingsError
from surveillance_platform.study import load_study, parse_settings
from surveillance_platform.study.validation import SECTIONS

KEYS = [(section, key) for section, model in SECTIONS.items() for key in model.model_fields]
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=5), st.dates()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model.rnak = 2", r"unknown key \[model\] rnak; did you mean \[model\] rank"),
        ("sampler.rank = 2", r"did you mean \[model\] rank"),
        ("modle.rank = 2", r"did you mean \[model\]"),
        ('monitor.rule = "comon"', r'\[monitor\] rule .* did you mean "common"'),
        ("model.rank = 0", r"\[model\] rank cannot hold 0"),
        ("model.rank = true", r"\[model\] rank cannot hold true"),
        ("priors.mu_sd = nan", r"\[priors\] mu_sd cannot hold NaN"),
        ("signal.threshold = 95", r"\[signal\] threshold cannot hold 95"),
        ('preset = "robst"', r'preset cannot hold .* did you mean "robust"'),
        ('preset = "robust"\nmodel = 3', "model must be a section"),
        ("signal.alpha = 5", r"\[signal\] alpha cannot hold 5"),
        ("signal.looks = 0", r"\[signal\] looks cannot hold 0"),
        ('model = {inference = "joint", shared_bias = true}', "does not support shared_bias = true"),
        ('model.inference = "paper"\npriors.tau_sd = 1', "does not support tau_sd"),
        ("monitor = 3", "monitor must be a section"),
        (
            "monitor = {outcomes = [1], negative_controls = [2, 1]}",
            "both outcomes and negative_controls list 1",
        ),
        ("monitor = {first_period = 5, last_period = 4}", r"first_period \(5\) is after"),
    ],
)
def test_a_wrong_key_or_value_is_named(text, message):
    with pytest.raises(SettingsError, match=message):
        parse_settings(tomllib.loads(text))


@given(st.sampled_from(KEYS), VALUES)
def test_any_value_gives_settings_or_an_error_that_names_its_section(key, value):
    try:
        settings = parse_settings({key[0]: {key[1]: value}})
    except SettingsError as error:
        assert f"[{key[0]}]" in str(error)
    else:
        assert key[1] in getattr(settings, key[0]).model_fields_set


def test_ids_are_text_in_order():
    assert parse_settings({"monitor": {"outcomes": [3, "b", 3.0, 12]}}).monitor.outcomes == ("12", "3", "b")


@pytest.mark.parametrize("content", [b"[model\n", b"\xff\xfe\x00\xd8", b"name = "])
def test_a_broken_file_is_named(tmp_path, content):
    (tmp_path / "study.toml").write_bytes(content)
    with pytest.raises(SettingsError, match=r"study\.toml"):
        load_study(tmp_path)


def robust(**sections):
    return parse_settings({"preset": "robust", **sections})


def test_a_preset_sets_defaults_and_a_written_key_wins():
    assert parse_settings({}) == robust()
    original, chosen = (
        parse_settings({"preset": "original"}),
        robust(model={"rank": 3}, signal={"test": "probability"}),
    )
    assert (original.model.rank, original.model.bias, original.priors.tau_sd, original.tested) == (
        2,
        "normal",
        None,
        False,
    )
    assert (robust().model.rank, robust().model.shared_bias, robust().tested) == ("auto", True, True)
    assert (chosen.model.rank, chosen.model.bias, chosen.tested) == (3, "student_t", False)


@pytest.mark.parametrize(
    "sections", [{"priors": {"tau2_scale": 0.1}}, {"model": {"inference": "paper"}}], ids=str
)
def test_a_preset_gives_way_to_a_key_that_it_would_cancel_and_survives_being_stored(sections):
    settings = robust(**sections)
    assert settings.priors.tau_sd is None and settings.tested
    assert parse_settings(settings.model_dump(mode="json")) == settings


def test_paper_inference_has_the_papers_model_with_no_other_key():
    paper, original = (
        parse_settings({"model": {"inference": "paper"}, **each}) for each in ({}, {"preset": "original"})
    )
    assert (paper.model, paper.priors) == (original.model, original.priors)
    assert (paper.signal.test, original.signal.test) == ("calibrated", "probability")


def test_under_the_original_preset_bias_is_shared_only_when_several_databases_are_pooled():
    pooled, unshared = (
        parse_settings({"preset": "original", "model": {"databases": "pool", **keys}}).model
        for keys in ({}, {"shared_bias": False})
    )
    assert (pooled.shares_bias(2), pooled.shares_bias(1), unshared.shares_bias(2)) == (True, False, False)

"""The settings of named definitions."""

import json
import tomllib

import pytest

from surveillance_platform.analysis.decisions.changes import written_keys
from surveillance_platform.errors import SettingsError
from surveillance_platform.study import parse_settings
from surveillance_platform.study.validation import stored_settings

RECORDS = '[records]\ndesign = "sccs"\n'


def test_definitions_are_stored_and_shown_as_they_were_written():
    settings = parse_settings(
        tomllib.loads(f"""{RECORDS}
            [outcomes.myocarditis]
            codes = ["I40*", " I51.4"]
            exclude = "codes/not.csv"
            where = {{ setting = ["inpatient", "emergency"], position = 1 }}
            washout_days = 0
            [outcomes.gbs]
            [exposures.mrna]
            codes = [207, "59267-1000-01"]
        """)
    )
    stored = json.loads(settings.model_dump_json())
    assert stored_settings(stored, "stored").model_dump() == settings.model_dump()
    assert settings.code_files == ["codes/not.csv"]
    assert settings.outcomes["myocarditis"].codes == ("I40*", "I51.4")
    assert stored["outcomes"]["myocarditis"]["washout_days"] == 0
    assert ("[exposures.mrna]", "codes", '["207", "59267-1000-01"]') in written_keys(stored)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[outcomes.gbs]\ncodes = [357.0]", "[outcomes.gbs] codes cannot hold [357.0]: write a code with a"),
        ("[outcomes.m]\ncodes = []", "at least one code"),
        ("[outcomes.m]\ncodes = [true]", "text in quotes"),
        ('[outcomes.m]\ncodes = ["I40-I41"]', "a range is not read"),
        ('[outcomes.m]\nexclude = ["I40.x"]', "the only wildcard"),
        ('[outcomes.m]\ncodes = ["I4%"]', "the only wildcard"),
        ('[outcomes.m]\ncodes = ["I*0"]', "the only wildcard"),
        ('[outcomes.m]\ncode = ["I40"]', "unknown key [outcomes.m] code; did you mean [outcomes.m] codes?"),
        ("[outcomes.m]\nwhere = { setting = [] }", "would keep no row"),
        ('[outcomes]\nm = ["I40"]', "like [outcomes.NAME]"),
        ('[outcomes]\ncodes = ["I40"]', "like [outcomes.NAME]"),
        ("[exposures.v]\nwashout_days = 30", "only an outcome has a washout"),
    ],
)
def test_a_faulty_definition_is_named(text, said):
    with pytest.raises(SettingsError) as caught:
        parse_settings(tomllib.loads(RECORDS + text))
    assert said in str(caught.value)


def test_a_study_of_counts_has_no_definitions():
    with pytest.raises(SettingsError, match=r"the study has no \[records\]"):
        parse_settings({"outcomes": {"myocarditis": {"codes": ["I40"]}}})

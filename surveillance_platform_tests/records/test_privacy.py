"""In a study of records any file may be a patient's, so no message quotes one."""

import json

import pytest

from surveillance_platform_tests.alerts.servers import webhook
from surveillance_platform_tests.inputs.samples import xlsx_bytes, zip_bytes
from surveillance_platform_tests.records.samples import EVENTS, EXPOSURES, PEOPLE, PLAIN, refusal, write
from surveillance_platform_tests.small_study import configure, surveil

PERSONAL = ("MRN4711", "Quixote", "1947")
STRAYS = {
    "a.json": json.dumps([{"patient": "MRN4711", "name": "Quixote", "born": "1947-09-29"}]),
    "a.jsonl": '["person_id","MRN4711","name","Quixote","born 1947"]\n',
    "a.hl7": "PID|||MRN4711||Quixote^Don||1947SEP29|M\rOBX||Event|Fever\r",
    "a.txt": "MRN4711   Quixote   Don   1947SEP29\nMRN4712   Panza   Sancho   1950JAN01\n",
    "a.csv": "MRN4711,Quixote,born 1947,M\nMRN4712,Panza,born 1950,M\n",
    "words.csv": "Patient,Vaccine,MRN4711,Quixote,1947\n",
    "negative_controls.csv": "MRN4711,Quixote,born 1947\n",
    "controls.csv": "Event,1947-09-29,1947-10-01\n",
    "flags.csv": "outcome_id,negative_control\nMRN4711,Quixote 1947\n",
    "a.xml": "<Patient><id>MRN4711</id><name>Quixote</name><born>1947</born></Patient>\n",
    "a.xlsx": xlsx_bytes(Quixote=[["MRN4711", "1947-09-29"]], Panza=[["MRN4712", "1950-01-01"]]),
    "a.zip": zip_bytes({"in.txt": "MRN4711;Quixote;1947-09-29\n"}),
    "a.rds": b"A\n3\nMRN4711 Quixote 1947\n",
}


def plant(folder, name):
    write(folder, people=PEOPLE, exposures=EXPOSURES, events=EVENTS)
    content = STRAYS[name]
    (folder / "inbox" / name).write_bytes(content.encode() if isinstance(content, str) else content)


def shown(text):
    return [word for word in PERSONAL if word in text]


@pytest.mark.parametrize("name", STRAYS)
def test_a_stray_file_is_named_and_not_quoted(tmp_path, name):
    plant(tmp_path, name)
    message = refusal(tmp_path)
    assert message.startswith(name) and shown(message) == []


def test_the_headings_that_we_know_are_shown(tmp_path):
    message = refusal(tmp_path, events="Patient ID,Diagnosis,Quixote\nP71,o,2021-01-15\n")
    assert "lacks date. Its columns: Patient ID, Diagnosis, and 1 that we do not know" in message


def test_a_wrong_setting_is_not_answered_with_whatever_a_file_holds(tmp_path):
    events = "person_id,outcome_id,date,Quixote\nP71,MRN4711,2021-01-15,\n"
    for sections in ({"monitor": {"outcomes": ["fever"]}}, {"input": {"columns": {"sex": "Qz"}}}):
        assert shown(refusal(tmp_path, sections=sections, events=events)) == []
    assert (
        shown(
            refusal(
                tmp_path,
                {"design": "concurrent", "strata": ["region"]},
                people=PEOPLE.replace("sex", "Quixote"),
            )
        )
        == []
    )


def test_nothing_of_a_stray_file_reaches_a_message_the_report_or_the_studys_own_files(small):
    for path in (small / "inbox").iterdir():
        path.unlink()
    plant(small, "a.json")
    with webhook() as hook:
        configure(small, records=PLAIN, notify={"urls": [hook.url]})
        said = surveil("run", small, status=2).output
    [(_, body)] = hook.messages
    page = (small / "report.html").read_text(encoding="utf-8").partition("<!--/notice-->")[0]
    own = [(small / name).read_text() for name in ("messages.json", ".surveil/health.json")]
    for text in (said.replace(str(small), ""), body, page.partition("<!--notice-->")[2], *own):
        assert "a.json" in text and [word for word in PERSONAL[:2] if word in text] == []

"""Getting a message to a service that is small, slow or choosy, or that wants a login."""

import base64
import time

import pytest
import requests
from hypothesis import given
from hypothesis import strategies as st

from surveillance_platform.alerts.addresses import Message, addresses
from surveillance_platform.alerts.outbox import Outbox, Pending
from surveillance_platform_tests.alerts.servers import mailbox

PAIRS = [
    f"Outcome_{n} *grave* with vaccine\n" + "Rate ratio 2.47 (1.47 to 3.89). " * 11 + "End." for n in range(9)
]


def holding(*bodies):
    return Outbox(told={}, pending=[Pending(message=Message("News", body)) for body in bodies])


def deliver(outbox, url):
    outbox.deliver(targets := addresses([url]), lambda: None, pauses=False)
    return " ".join(outbox.undelivered(targets))


def test_a_message_that_is_refused_holds_up_no_other_and_says_when_it_was_overtaken(hook):
    outbox, hook.refuses = holding("one", "two", "three"), lambda body: body == "two"
    assert "1 message could not be delivered" in deliver(outbox, hook.url)
    assert [body for _, body in hook.messages] == ["one", "three"]
    hook.refuses = lambda body: False
    assert deliver(outbox, hook.url) == "" and outbox.pending == []
    assert hook.messages[2][1].startswith("two\n\nThis message was held up")


def test_messages_keep_their_order_after_an_outage(hook):
    outbox, hook.status = holding("one"), 503
    deliver(outbox, hook.url)
    outbox.pending += holding("two").pending
    hook.status = 200
    deliver(outbox, hook.url)
    assert [body for _, body in hook.messages] == ["one", "two"]


@pytest.fixture
def discord(hook, monkeypatch):
    """Apprise's own Discord client, which is pointed at our server."""
    from apprise.plugins.discord import NotifyDiscord

    monkeypatch.setattr(NotifyDiscord, "notify_url", hook.url.replace("json:", "http:"))
    hook.read = lambda sent: ("", sent["content"])
    hook.refuses = lambda body: len(body) > 2000
    return f"discord://{'1' * 24}/{'t' * 64}"


def test_signals_that_pass_discords_limit_come_whole_in_parts(hook, discord):
    assert deliver(holding("\n\n".join(PAIRS)), discord) == ""
    assert all(sum(pair in body for _, body in hook.messages) == 1 for pair in PAIRS)
    assert hook.messages[0][1].startswith("News (1/3)")


def test_a_part_that_fails_is_the_only_one_to_be_sent_again(hook, discord):
    outbox, hook.refuses = holding("\n\n".join(PAIRS)), lambda body: "(2/3)" in body
    assert "answered 413" in deliver(outbox, discord)
    hook.refuses = lambda body: False
    assert deliver(Outbox.model_validate_json(outbox.model_dump_json()), discord) == ""
    assert [body[:10] for _, body in hook.messages] == ["News (1/3)", "News (3/3)", "News (2/3)"]


def test_a_teams_workflow_is_sent_no_more_than_it_shows(hook, monkeypatch):
    """It answers that all is well whatever it is sent, so only the size can tell."""
    from apprise.plugins.workflows import NotifyWorkflows

    post = requests.post  # Apprise's client speaks only HTTPS
    monkeypatch.setattr(requests, "post", lambda url, **more: post(url.replace("https:", "http:"), **more))
    monkeypatch.setattr(NotifyWorkflows, "request_rate_per_sec", 0)
    hook.read = lambda sent: ("", sent["attachments"][0]["content"]["body"][-1]["text"])
    assert deliver(holding("\n\n".join(PAIRS)), f"workflows://127.0.0.1:{hook.port}/flow/signature") == ""
    assert max(len(body) for _, body in hook.messages) <= NotifyWorkflows.body_maxlen
    assert sum(body.count("End") for _, body in hook.messages) == len(PAIRS)


@given(st.lists(st.text("ab \n", max_size=300), max_size=6), st.integers(60, 400))
def test_parts_fit_and_lose_no_letter(paragraphs, most):
    message = Message("A title", "\n\n".join(["a", *paragraphs]))
    parts = message.parts(most)
    assert all(len(part.title) + len(part.body) <= most for part in parts)
    assert "".join("".join(part.body for part in parts).split()) == "".join(message.body.split())


def test_a_slow_server_gets_a_message_once(hook):
    hook.before = lambda: time.sleep(4.3)
    assert deliver(holding("one"), hook.url) == "" and hook.requests == 1


def test_a_silent_server_is_called_slow_and_is_not_waited_for_at_every_message(hook):
    hook.before, hook.status = lambda: time.sleep(0.6), None
    assert "did not answer in time" in deliver(holding(*"abcd"), f"{hook.url}?rto=0.3")
    assert hook.requests == 2  # the oldest, and the newest


@pytest.mark.parametrize("password", ["pa:ss", "p@ss", "a/b?c#d&e=f", "100%41 +x", "pässwörd"])
def test_a_password_from_the_environment_may_hold_any_text(hook, monkeypatch, password):
    monkeypatch.setenv("MAIL_PASSWORD", password)
    monkeypatch.setenv("HOOK_HOST", f"127.0.0.1:{hook.port}")
    assert deliver(holding("one"), "json://me:${MAIL_PASSWORD}@${HOOK_HOST}/hook") == ""
    assert base64.b64decode(hook.login.split()[1]).decode("latin-1") == f"me:{password}"
    if password.isascii():  # which is all that Python's mail client can log in with
        with mailbox() as box:
            deliver(holding("one"), box.url.replace("://", "://me:${MAIL_PASSWORD}@"))
            deliver(holding("two"), box.url + "&user=me&pass=${MAIL_PASSWORD}")
        assert box.logins == [("me", password)] * 2 and len(box.mails) == 2


def test_one_variable_may_hold_the_user_and_the_password(hook, monkeypatch):
    monkeypatch.setenv("LOGIN", "me@example.org:p@ss:word")
    assert deliver(holding("one"), hook.url.replace("://", "://${LOGIN}@")) == ""
    assert base64.b64decode(hook.login.split()[1]) == b"me@example.org:p@ss:word"

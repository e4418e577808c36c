import time

import pytest

from toolgate import text_for_model
from toolgate.functions import Context, ToolServer


def test_a_function_has_a_fact_a_preview_and_an_undo_and_is_told_whom_it_serves(stack, session):
    call = session.call("bank__pay", {"account": "mine", "cents": 1250})
    assert call.preview["structuredContent"] == {"leaves": 1250}
    paid = session.wait(stack.approver.approve(call))
    assert paid.result["structuredContent"] == {"receipt": "r-1250", "amount": "12.5", "day": "2030-01-02"}
    assert [step.call for step in stack.operator.plan_rollback(call=call).steps] == [call.id]
    assert stack.operator.rollback(call=call, force=True).undone == [call.id]
    told = {
        "principal": {"id": "ann", "tier": "gold"},
        "agent": "till",
        "session_id": session.id,
        "call_id": call.id,
    }
    assert stack.effects(session) == [
        {"what": "pay", "cents": 1250, "idempotency_key": call.id, **told},
        {"what": "take_back", "receipt": "r-1250", "idempotency_key": f"{call.id}:undo", **told},
    ]


@pytest.mark.parametrize(
    "args",
    [
        {"account": "theirs", "cents": 5},
        {"account": "gone", "cents": 5},
        {"account": "mine", "cents": 5, "context": {"principal": {"id": "bob"}}},
        {"account": "mine", "cents": 5, "curency": "EUR"},
    ],
)
def test_a_call_that_a_fact_or_the_signature_rules_out_is_denied(stack, session, args):
    assert session.call("bank__pay", args).status == "denied"
    assert stack.effects(session) == []


def test_arguments_arrive_as_their_annotations_say_or_nothing_runs(stack, session):
    assert session.call("bank__pay.v2", {"day": "2030-01-02"}).status == "succeeded"
    refused = session.call("bank__pay.v2", {"day": "tomorrow"})
    assert refused.status == "failed"
    assert "day: Input should be a valid date" in text_for_model(refused)
    assert [effect["day"] for effect in stack.effects(session)] == ["datetime.date(2030, 1, 2)"]


def test_text_that_looks_like_json_stays_text(session):
    sent = {"config": "[1]", "text": "null"}
    assert session.call("bank__echo", sent).result["structuredContent"] == sent


def test_failed_is_a_failure_that_the_model_reads(session):
    call = session.call("bank__misbehave", {"how": "decline"})
    assert call.status == "failed"
    assert "The card was declined." in text_for_model(call)


@pytest.mark.parametrize("how", ["raise", "relay", "cancel", "exit", "nan", "object"])
def test_anything_else_after_the_effect_is_in_doubt_and_not_repeated(stack, session, how):
    call = session.call("bank__misbehave", {"how": how})
    assert call.status == "in_doubt"
    assert "`misbehave` raised" in stack.operator.get(call).fault
    assert len(stack.effects(session)) == 1


def test_a_traceback_reaches_operators_and_not_the_model(stack, session):
    call = session.call("bank__misbehave", {"how": "raise"})
    assert "row 17" not in str(call.to_json())
    assert "ValueError: row 17 of the ledger" in stack.operator.get(call).fault


def test_a_pattern_in_a_role_does_not_let_an_agent_call_an_undo(stack):
    session = stack.admin.create_session(principal="ann", role="careless")
    assert session.call("bank__take_back", {"receipt": "r-1"}).status == "failed"
    assert stack.effects(session) == []


def test_a_write_does_not_run_as_a_preview(stack):
    session = stack.admin.create_session(principal="ann", role="careless")
    call = session.call("bank__previewed_by_a_write", {"how": "raise"})
    assert "not its preview" in str(stack.operator.get(call).to_json())
    assert stack.effects(session) == []


def test_a_server_is_told_nothing_of_the_user_unless_the_manifest_says_so(stack):
    call = stack.admin.create_session(principal="ann", role="careless").call("blind__echo")
    assert call.status == "failed"
    assert "send_context: true" in text_for_model(call)


def test_a_server_that_dies_leaves_its_call_in_doubt_and_is_started_again(stack, session):
    assert session.call("bank__misbehave", {"how": "die"}).status == "in_doubt"
    deadline = time.monotonic() + 60
    while session.call("bank__echo").status != "succeeded":
        assert time.monotonic() < deadline
        time.sleep(0.5)
    assert len(stack.effects(session)) == 1


def test_a_function_that_cannot_be_served_is_refused_where_it_is_declared():
    def lazy():
        yield

    def loose(**more): ...

    def forged(contexts: list[Context]): ...

    def twice(): ...

    server = ToolServer("s")
    server.tool(twice)
    for function, problem in [
        (lazy, "generator"),
        (loose, "by its name"),
        (forged, "of its own"),
        (twice, "already"),
    ]:
        with pytest.raises((TypeError, ValueError), match=problem):
            server.tool(function)

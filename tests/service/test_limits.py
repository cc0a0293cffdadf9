import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from app.api.bodies import MAX_FIELDS, check_json
from app.config.settings import Settings
from app.vocabulary.errors import InvalidInputError, TooLargeError
from tests.support.calls import PANEL, refusal, toy_model
from tests.support.service import running_service

LIMITS = {
    "max_upload_bytes": 1000,
    "max_json_bytes": 2000,
    "max_json_values": 100,
    "max_batch": 3,
    "max_queued_jobs": 2,
}


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """Small limits, and no worker."""
    with running_service(Settings(data=tmp_path_factory.mktemp("idle"), **LIMITS), worker=False) as client:
        yield client


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("path", "limit"), [("/panels?kind=toys", "1,000 bytes"), ("/models", "2,000 bytes")]
)
def test_a_large_body_is_refused_whether_or_not_it_says_so(idle, path, limit, chunked):
    body = PANEL * 50

    assert limit in refusal(idle.http.post(path, content=iter([body]) if chunked else body), 413)


def test_json_is_limited_in_depth_and_values(idle):
    assert "32 deep" in refusal(idle.http.post("/models", content="[" * 33 + "]" * 33), 422)
    assert "100 values" in refusal(idle.http.post("/models", json=[0] * 101), 413)


def test_the_limit_on_fields_is_for_each_object():
    full = dict.fromkeys(map(str, range(MAX_FIELDS)), "{:")

    check_json(json.dumps([full, {**full, "0": full}]).encode(), Settings())
    with pytest.raises(TooLargeError, match="10,000 fields"):
        check_json(json.dumps([{**full, "5000": {"a": 1}, "more": 1}]).encode(), Settings())


def test_a_batch_is_limited(idle):
    assert idle.post("/policy", json={"customers": [{"customer": "a"}] * 3})["unknown"] == ["a"] * 3
    assert "3 customers" in refusal(
        idle.http.post("/policy", json={"customers": [{"customer": "a"}] * 4}), 413
    )


def depth(value):
    children = value.values() if isinstance(value, dict) else value
    return 1 + max(map(depth, children), default=0) if isinstance(value, dict | list) else 0


texts = st.text('[]{}"\\,a')


@given(
    st.recursive(texts, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3))
)
def test_brackets_in_strings_do_not_count_as_nesting(value):
    body = json.dumps([[value]]).encode()

    check_json(body, Settings(max_json_depth=depth(value) + 2))
    with pytest.raises(InvalidInputError, match="nested"):
        check_json(body, Settings(max_json_depth=depth(value) + 1))


def metrics(client):
    families = text_string_to_metric_families(client.http.get("/metrics").text)
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_a_full_queue_refuses_more_and_shows_in_the_metrics(idle):
    body = {"engine": "toy", "panel": idle.upload(PANEL, "toys")["id"]}

    replies = [idle.http.post("/models", json=body) for _ in range(3)]

    assert "2 jobs" in refusal(replies[2], 429)
    assert replies[2].headers["Retry-After"] == "30"
    assert len(idle.get("/models")["items"]) == 2
    found = metrics(idle)
    assert (found["outlay_queue_depth",], found["outlay_workers",]) == (2, 0)
    assert found["outlay_oldest_job_age_seconds", "queued"] > 0
    assert found["outlay_requests_total", "POST", "/models", "202"] == 2


def test_with_no_worker_only_reads_are_ready(idle):
    assert "No worker" in refusal(idle.http.get("/readyz"), 503)
    assert idle.get("/readyz", need="reads") == {"status": "ok"}


def test_the_age_of_the_live_policy_is_a_metric(outlay):
    outlay.publish(outlay.solve(toy_model(outlay), {})["id"], market='a "b"')

    assert metrics(outlay)["outlay_live_policy_age_seconds", "toy", 'a "b"'] > 0
    assert outlay.get("/readyz") == {"status": "ok"}

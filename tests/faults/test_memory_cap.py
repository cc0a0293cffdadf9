"""What passes the default limits is refused by a web process that may hardly grow."""

import gzip
import json
import sys

import psutil
import pytest

from tests.support.calls import refusal
from tests.support.processes import deployment

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="another process's limits need Linux")

MIB = 2**20
HEADER = b"customer,period,value,effort\n"


def squeezed(block, times):
    """Gzip members may simply follow one another."""
    return gzip.compress(HEADER) + gzip.compress(block) * times


def batch(item, times):
    return b'{"customers":[' + b",".join([item] * times) + b"]}"


CASES = {
    "expanded bytes": ("/panels", lambda: squeezed(b"x" * (16 * MIB) + b",1,1,1\n", 300), 413),
    "rows": ("/panels", lambda: squeezed(b"a,1,1,1\n" * 1_000_000, 51), 413),
    "columns": (
        "/panels",
        lambda: HEADER[:-1] + b"".join(b",c%d" % n for n in range(100_000)) + b"\na,1,1,1\n",
        413,
    ),
    "JSON bytes": ("/models", lambda: b" " * (33 * MIB), 413),
    "JSON values": ("/policy", lambda: batch(b"{}", 10_000_000), 413),
    "JSON depth": ("/models", lambda: b"[" * 1_000_000, 422),
    "batch": ("/policy", lambda: batch(b'{"customer":"a"}', 900_000), 413),
    "faults in every item": ("/policy", lambda: batch(b"{}", 10_000), 422),
    "faults in every customer": (
        "/models",
        lambda: b'{"engine":"portfolio","parameters":' + batch(b"{}", 100_000) + b"}",
        422,
    ),
    "unknown fields": ("/policy", lambda: json.dumps(dict.fromkeys(map(str, range(1_900_000)), 0)), 413),
}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    with deployment("embedded", tmp_path_factory.mktemp("capped")) as running:
        running.client.upload(HEADER + b"a,1,1,1\na,2,1,1\n")
        api = psutil.Process(running.api.pid)
        cap = api.memory_info().data + 768 * MIB
        api.rlimit(psutil.RLIMIT_DATA, (cap, cap))
        yield running.client


@pytest.mark.parametrize("case", CASES)
def test_it_is_refused_and_the_service_goes_on(capped, case):
    path, body, status = CASES[case]

    refusal(capped.http.post(path, content=body()), status)

    assert len(capped.get("/panels")["items"]) == 1

"""A `Judge` against a real server on the loopback address: slow, rate-limited, hanging and declining."""

import asyncio
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import tcpr_plugins as tcpr
from tests.teacher.judge.pool import AGAIN, TRUTH, calibrator, find

ROOT = Path(__file__).parents[3]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Handler(BaseHTTPRequestHandler):
    protocol_version, wbufsize = "HTTP/1.1", -1

    def do_GET(self):
        server, row = self.server, int(self.path[1:])
        with server.lock:
            server.asked[row] += 1
            server.times.append(time.monotonic())
            mood = server.mood(row, server.asked[row], len(server.times))
        server.closing.wait(30 if mood == "hang" else 0.005)
        body = b"I cannot grade this." if mood == "decline" else str(TRUTH[row]).encode()
        self.send_response({"busy": 429, "broken": 500}.get(mood, 200))
        if mood == "busy":
            self.send_header("Retry-After", "1")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def handle(self):
        with suppress(ConnectionError):  # The client gave up on a hung call.
            super().handle()

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.mood = f"http://127.0.0.1:{self.server_port}", lambda row, tries, calls: None
        self.asked, self.times, self.lock, self.closing = Counter(), [], threading.Lock(), threading.Event()

    def handle_error(self, *_):
        pass


@pytest.fixture
def server():
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


def plain_client(url):
    def ask(row):
        try:
            with DIRECT.open(f"{url}/{row}", timeout=40) as response:
                return response.read().decode()
        except urllib.error.HTTPError as error:
            error.close()
            raise

    return ask


@pytest.fixture(params=["urllib", "httpx"])
def ask(request, server):
    if request.param == "urllib":
        yield plain_client(server.url)
        return
    client = pytest.importorskip("httpx").AsyncClient(base_url=server.url, trust_env=False, timeout=40)

    async def ask(row):
        return (await client.get(f"/{row}")).raise_for_status().text

    async def close(row):
        await client.aclose()
        return 0

    yield ask
    tcpr.Judge(close)([0])


def test_a_search_gets_through_a_server_that_is_slow_busy_hanging_and_declining(server, ask, tmp_path):
    def mood(row, tries, calls):
        trouble = {10: "hang", 20: "broken", 40: "busy"}
        return trouble.get(calls, "decline" if row % 50 == 0 else None)

    async def notebook_cell():
        return find(tcpr.Judge(ask, "big", concurrency=8, timeout=2, on_failure="last"), cache=tmp_path)

    server.mood = mood
    best = asyncio.run(notebook_cell())
    assert best.certified
    assert best.scores.tolist() == TRUTH[best.rows].tolist()
    assert list(best.failed_rows) == sorted(row for row in server.asked if row % 50 == 0) != []
    # After the 429, only the calls that were already on their way arrive within its second.
    assert server.times[39 + 30] - server.times[39] >= 1


def test_a_server_that_stays_broken_stops_the_run_with_its_own_error(server, tmp_path):
    server.mood = lambda row, tries, calls: "broken" if calls > 30 else None
    judge = tcpr.Judge(plain_client(server.url), "big", concurrency=4, on_failure="last")
    with pytest.raises(urllib.error.HTTPError, match="500"):
        calibrator(judge, cache=tmp_path).audit({"a": TRUTH})
    server.mood, before = lambda *_: None, server.asked.total()
    assert calibrator(judge, cache=tmp_path).audit({"a": TRUTH}).failed == 0
    assert server.asked.total() - before == 70 + AGAIN


RUN = """
import signal, sys, tcpr_plugins as tcpr
from tests.teacher.judge.pool import find
from tests.teacher.judge.test_http import plain_client
signal.signal(signal.SIGINT, signal.default_int_handler)
find(tcpr.Judge(plain_client(sys.argv[1]), "big", concurrency=4), cache=sys.argv[2])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_killed_run_resumes_and_pays_again_only_for_the_calls_in_flight(server, tmp_path, name):
    server.mood = lambda row, tries, calls: "hang" if calls > 50 else None
    command = [sys.executable, "-c", RUN, server.url, tmp_path]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL) as run:
        try:
            deadline = time.monotonic() + 120
            while server.asked.total() < 54 and run.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
            run.send_signal(getattr(signal, name))
            assert run.wait(20) != 0  # Sooner than the hung calls end.
        finally:
            run.kill()
    assert server.asked.total() == 54
    server.mood = lambda *_: None
    best = find(tcpr.Judge(plain_client(server.url), "big", concurrency=4), cache=tmp_path)
    assert best.certified
    assert server.asked.total() == best.calls + 4 + AGAIN

import pytest


@pytest.fixture(autouse=True)
def short_backoff(monkeypatch):
    monkeypatch.setattr("tcpr_plugins.teacher.judge.service.FIRST_WAIT", 0.002)

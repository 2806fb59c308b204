import pytest

from tcpr_plugins import read_trec


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Save texts or bytes as the files `run` and `truth`, and read them."""
    monkeypatch.chdir(tmp_path)

    def read(*texts, **options):
        for name, text in zip(("run", "truth"), texts, strict=False):
            (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return read_trec(*("run", "truth")[: len(texts)], **options)

    return read

import pytest

from tcpr_plugins.io.reading import read_table
from tcpr_plugins.io.table import ReadOptions
from tests.io.tables import WANTED


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=WANTED, **options):
        path = tmp_path / "pool.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, wanted, ReadOptions(**options))

    return read

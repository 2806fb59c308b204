import pytest

from tcpr_plugins.io.tables.read import read_table
from tcpr_plugins.io.tables.table import ReadOptions
from tests.io.tables.samples import WANTED


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=WANTED, **options):
        path = tmp_path / "pool.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, wanted, ReadOptions(**options))

    return read

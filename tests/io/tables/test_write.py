import csv
import gzip

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.io.tables.write import write_table
from tests.messages import warns

IDS = ["00123", "=1+1", "@SUM(A1)", "-5", "-a", "a-b", None]
TABLE = pa.table({"id": IDS, "lower": range(7)})


def ids_in(path):
    with path.open(newline="") as file:
        return [row["id"] for row in csv.DictReader(file)]


def test_csv_disarms_formulas_and_leaves_other_ids_alone(tmp_path):
    with warns("escaped_formulas", count=3):
        write_table(TABLE, tmp_path / "out.csv")
    assert ids_in(tmp_path / "out.csv") == ["00123", "'=1+1", "'@SUM(A1)", "-5", "'-a", "a-b", ""]


def test_a_signed_percentage_is_no_formula(tmp_path):
    write_table(pa.table({"id": ["-66.5%", "+3,5 %"]}), tmp_path / "out.csv")
    assert ids_in(tmp_path / "out.csv") == ["-66.5%", "+3,5 %"]


def test_escaping_can_be_turned_off(tmp_path):
    write_table(TABLE, tmp_path / "out.csv", escape_formulas=False)
    assert ids_in(tmp_path / "out.csv") == [*IDS[:-1], ""]


def test_a_column_name_is_disarmed_too(tmp_path):
    with warns("escaped_formulas", where="the header"):
        write_table(pa.table({"=A1": [1]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "'=A1\n1\n"


def test_xlsx_and_parquet_keep_ids_exactly(tmp_path):
    write_table(TABLE.append_column("long", [[2**60] * 7]), tmp_path / "out.XLSX")
    rows = list(openpyxl.load_workbook(tmp_path / "out.XLSX").active.iter_rows(min_row=2))
    assert [row[0].value for row in rows] == IDS
    assert {row[0].data_type for row in rows[:-1]} == {"s"}
    assert [cell.value for cell in rows[1][1:]] == [1, str(2**60)]
    write_table(TABLE, tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet").equals(TABLE)


def test_gzipped_tsv(tmp_path):
    write_table(pa.table({"a": ["x,y"], "b": [0.1]}), tmp_path / "out.tsv.gz")
    assert gzip.decompress((tmp_path / "out.tsv.gz").read_bytes()) == b"a\tb\nx,y\t0.1\n"


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("out.json", TABLE, "which format"),
        ("out.csv", pa.table({"tags": [[1]]}), "Write Parquet"),
        ("out.xlsx", pa.table({"a": pa.nulls(2**20)}), "too many for Excel"),
        ("out.xlsx", pa.table({"a": ["x" * 40_000]}), "too long for Excel"),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, name, table, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(tcpr.InputError, match=message):
        write_table(table, tmp_path / name)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "old")]

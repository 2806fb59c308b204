import bz2
import gzip
import io
import json
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.io import limits
from tcpr_plugins.io.limits import size_limit
from tcpr_plugins.io.ranking.svmlight import read_svmlight
from tcpr_plugins.io.saved.archive import read_archive, write_archive
from tcpr_plugins.io.tables.read import read_table
from tests.io.tables.samples import ROWS, assert_clean, saved, workbook
from tests.processes import run_code

LONG = b"score,truth\n" + b"0.5,1\n" * 20_000


def parquet(columns, **options):
    content = io.BytesIO()
    pq.write_table(pa.table(columns), content, **options)
    return content.getvalue()


def one_text_in_every_row():
    texts = pa.DictionaryArray.from_arrays(np.zeros(200, np.int32), ["x" * 1000])
    return parquet({"score": np.arange(200), "text": texts}, store_schema=False)


LARGE = {
    "gzip": lambda: gzip.compress(LONG),
    "bzip2": lambda: bz2.compress(LONG),
    "zstd": lambda: pa.compress(LONG, "zstd", asbytes=True),
    "workbook": lambda: saved(workbook([["score", "truth"]] + [[0.5, "x" * 50]] * 2000)),
    "parquet of runs": lambda: parquet({"score": np.zeros(20_000)}),
    "parquet of one text": one_text_in_every_row,
    "json with a key for each line": lambda: "".join(f'{{"k{number}": 1}}\n' for number in range(150)),
}


@pytest.mark.parametrize("kind", LARGE)
def test_the_limit_on_size_holds_for_every_format_and_can_be_raised(read, kind, monkeypatch):
    content = LARGE[kind]()
    monkeypatch.setenv("TCPR_MAX_SIZE", "100kB")
    with pytest.raises(tcpr.InputError, match=r"limit of 100 KB.*--max-size"):
        read(content)
    with size_limit("10MB"):
        assert len(read(content)) >= 150


def test_it_holds_for_a_folder_a_ranking_file_and_a_model(tmp_path):
    for number in range(3):
        (tmp_path / f"{number}.gz").write_bytes(gzip.compress(LONG))
    with size_limit("400kB"), pytest.raises(tcpr.InputError, match="limit of 400 KB"):
        read_table(tmp_path)
    for reader in (read_svmlight, lambda path: tcpr.read_model_file(path, b"score")):
        with size_limit("100kB"), pytest.raises(tcpr.InputError, match="limit of 100 KB"):
            reader(tmp_path / "0.gz")
    assert tcpr.read_model_file(tmp_path / "0.gz", b"score") == LONG


@pytest.mark.parametrize("separator", [",", "\t"])
def test_too_many_columns(read, separator):
    with pytest.raises(tcpr.InputError, match="limit of 100,000 columns"):
        read(separator.join(["score", *"x" * limits.MOST_COLUMNS]) + "\n1\n")


def test_too_long_a_line(read, monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_LINE", 1000)
    assert len(read(f"score,text\n1,{'x' * 990}\n2,{'x' * 990}\n")) == 2
    with pytest.raises(tcpr.InputError, match="line 3: a line is longer than the limit of 1 KB"):
        read(f"score,text\n1,x\n2,{'x' * 1000}\n")


def test_empty_formatted_cells_cost_nothing(read):
    book = workbook(ROWS)
    for row in range(1, 500):
        book["s0"].cell(row, 16_384).number_format = "0.00"
    book["s0"].cell(2**20, 1).number_format = "0.00"
    content = saved(book)
    tracemalloc.start()
    try:
        assert_clean(read(content))
        assert tracemalloc.get_traced_memory()[1] < 20e6, "padded rows would take 65 MB"
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on address space")
def test_a_small_file_of_nine_gigabytes_is_refused_under_a_cap_of_two(tmp_path):
    (tmp_path / "big.zst").write_bytes(pa.compress(b"A1,0.5,\n" * 2**20, "zstd", asbytes=True) * 1100)
    code = """
        import resource, sys
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
        from tcpr_plugins.cli import main
        sys.stderr = sys.stdout
        try:
            main("intervals big.zst --score score --truth truth".split())
        except SystemExit as stop:
            print("status", stop.code)
    """
    assert "limit of 1 GB" in (shown := run_code(code, cwd=tmp_path))
    assert "status 2" in shown


def archive(path, content, **members):
    header = f'{{"kind": "test", "version": 1, "content": {content}}}'
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        with file.open("header.npy", "w") as stream:
            np.save(stream, np.frombuffer(header.encode(), np.uint8))
        for name, (shape, descr, size) in members.items():
            with file.open(f"{name}.npy", "w") as stream:
                np.lib.format.write_array_header_1_0(
                    stream, {"shape": shape, "descr": descr, "fortran_order": False}
                )
                stream.write(bytes(size))
    return read_archive(path, {"test": 1})[2]


ARRAY = json.dumps({"$": "array", "value": "a"})


@pytest.mark.parametrize(
    ("content", "declared", "message"),
    [
        (ARRAY, ((10**11,), "<f8", 8), "damaged.*declares the shape"),
        (ARRAY, ((-1,), "<f8", 8), "damaged"),
        (ARRAY, ((10**12, 0), "<f8", 0), "limit of 1 MB"),
        (ARRAY, ((10**12,), "|S0", 0), "limit of 1 MB"),
        (ARRAY, ((200_000,), "<f8", 1_600_000), "limit of 1 MB"),
        (f"[{','.join([ARRAY] * 200)}]", ((1000,), "<f8", 8000), "limit of 1 MB"),
        ("[" * 1200 + "]" * 1200, ((1,), "<f8", 8), "damaged.*RecursionError"),
        ("[" * 10**5 + "]" * 10**5, ((1,), "<f8", 8), "damaged"),
    ],
    ids=range(8),
)
def test_what_an_archive_declares_is_checked_first(tmp_path, content, declared, message):
    assert archive(tmp_path / "a", ARRAY, a=((2,), "<f8", 16)).tolist() == [0, 0]
    with size_limit("1MB"), pytest.raises(tcpr.InputError, match=message):
        archive(tmp_path / "a", content, a=declared)


def test_times_a_nanosecond_apart_stay_apart(tmp_path):
    times = [pd.Timestamp(nanoseconds, tz="UTC") for nanoseconds in (1, 2)]
    write_archive(tmp_path / "a", "test", 1, {"ids": times})
    assert read_archive(tmp_path / "a", {"test": 1})[2] == {"ids": times}

import bz2
import codecs
import gzip
import lzma

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.io.tables.read import read_table
from tests.io.tables.samples import CLEAN, ROWS, WANTED, assert_clean, saved, workbook
from tests.messages import warns

GERMAN = CLEAN.replace(",", ";").replace(".", ",")


VARIANTS = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Prices, as of today\n\n" + CLEAN,
    "padded title": "Prices,,\n,,\n" + CLEAN,
    "title over semicolons": "Preise, Stand heute\n" + GERMAN,
    "remarks": "# by hand, on Monday, twice\n" + CLEAN,
    "numpy header": "# " + CLEAN,
    "group names": "Item,Values,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNA", "\n\n,,\n   \nNA") + ",,\n\n",
    "NA": CLEAN.replace("1.25,", "1.25,NA"),
    "n/a": CLEAN.replace("1.25,", "1.25, n/a"),
    "names": CLEAN.replace("id,score,truth", " ID ,Score\u00a0,TRUTH"),
    "spaces": CLEAN.replace(",", ", ").replace("café", '"café"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "plus and exponent": CLEAN.replace("1.25", "+125E-2"),
    "xlsx": saved(workbook(ROWS)),
    "xlsx with a title": saved(workbook([["Prices"], [], *ROWS[:2], [], *ROWS[2:]])),
    "xlsx behind notes": saved(workbook([["Read me"]], ROWS)),
}


@pytest.mark.parametrize("wanted", [WANTED, ()], ids=["names known", "names unknown"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, variant, wanted):
    table = read(VARIANTS[variant], wanted)
    assert_clean(table)
    assert len(table.names) == 3


def test_windows_1252_is_read_and_said_so(read):
    with warns("guessed_encoding", line=3):
        assert_clean(read(GERMAN.encode("cp1252")))


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("北京", "gbk")])
def test_another_code_page_must_be_named(read, word, encoding):
    content = CLEAN.replace("café", word).encode(encoding)
    with pytest.raises(tcpr.InputError, match=r"line 3.*--encoding"):
        read(content)
    assert read(content, encoding=encoding).labels(0)[1].as_py() == word


REFUSED = {
    "": "is empty",
    "id,score,truth\n": "no rows",
    "a,0.5,1\nb,0.25,2\n": "no header",
    "id,score,truth\na,1,2\nb,1\nc,1,2\n": "line 3: found 2 field",
    "id,score,truth\na,1,2\n\nb,1,5,2\n": "line 4: found 4 field.*decimal comma",
    "id,score,truth,\na,1,2,\n\n,,,\nb,x1,2,\n": "line 5, column 'score': 'x1' is not a number",
    'id,score,truth\n"a\nb",1,2\nc,,2\n': "line 4, column 'score': the empty cell",
    "Title\n\nid,score,truth\na,inf,2\n": "line 4.*not a finite",
    'score,truth,id\n1,2,"a\n3,4,b\n5,6,c\n': "line 2: a quoted field",
    'score,truth,id\n1,2,"a\n3,4,b\n5,6,"c\n': "line 2: a quoted field",
    'id,score,truth\na,"1,234",2\nb,5,3\n': "line 2.*'1,234' is ambiguous.*--decimal",
    "id;score;truth\na;1.234;2,5\nb;5;3\n": "line 2.*'1.234' is ambiguous",
    "id;score;truth\na;1.234;2\nb;5,5;3\n": "line 3.*'5,5' does not match the format of '1.234'",
    "id,score,truth\na,10²,2\n": "not a number",
    "id,score,truth\na,1,2\nb,2,5\nTotal,3,7\n": "line 4.*totals",
    "id,Score,SCORE\na,1,2\n": "could mean columns 2 .* and 3",
    "id,scores,truth\na,1,2\n": "--score.*Did you mean 'scores'",
    "id,score\na,1700000000000000001\nb,1700000000000000002\n": "become equal",
    gzip.compress(CLEAN.encode())[:-9]: "incomplete copy",
    b"PAR1 and no more": "damaged Parquet",
    b"PK\x03\x04 and no more": "not a readable xlsx",
    b"\xd0\xcf\x11\xe0": "old",
    bytes(range(9)) * 20: "binary file",
}


@pytest.mark.parametrize("content", REFUSED, ids=range(len(REFUSED)))
def test_a_doubtful_file_is_refused_with_its_line_and_cause(read, content):
    def scores():
        table = read(content)
        return table.scores(table.require("score", "--score"))

    with pytest.raises(tcpr.InputError, match=REFUSED[content]):
        scores()


@pytest.mark.parametrize(("decimal", "value"), [(".", 1234), (",", 1.234)])
def test_the_decimal_option_settles_an_ambiguous_number(read, decimal, value):
    assert read('score,truth\n"1,234",2\n', decimal=decimal).scores(0).tolist() == [value]


def test_three_decimals_are_decimals_unless_the_file_says_otherwise(read):
    assert read("score;truth\n1,234;2\n").scores(0).tolist() == [1.234]
    assert read("score;truth\n1.234;2\n").scores(0).tolist() == [1.234]


def test_an_item_may_be_called_total(read):
    assert len(read("id,score,truth\na,1,2\nb,2,5\ntotal,4,1\n")) == 3


def test_a_single_column_and_a_pandas_index(read):
    assert read("score\n1\n2\n", ()).scores(0).tolist() == [1, 2]
    assert read(",score,truth\n0,1,2\n1,3,4\n", ()).names == ["", "score", "truth"]


def test_the_header_line_can_be_named(read):
    assert read("made,today\nscore,truth\n1,2\n", (), header_line=2).names == ["score", "truth"]


def test_a_long_text_does_not_hide_a_bad_cell(read):
    table = read(f"score,text\n1,{'x' * 200_000}\nbad,y\n")
    with pytest.raises(tcpr.InputError, match=r"row 2 below the header.*'bad'"):
        table.scores(0)


def test_parquet_keeps_its_types(tmp_path):
    columns = {"ID": pa.array(["00123", "café", "NA"]).dictionary_encode(), "score": [0.5, 1.25, -2.125]}
    pq.write_table(pa.table({**columns, "truth": [1200.5, None, 3], "tags": [[1], [], []]}), tmp_path / "p")
    table = read_table(tmp_path / "p")
    assert_clean(table)
    with pytest.raises(tcpr.InputError, match="'tags' holds list"):
        table.numbers(3)


def test_a_workbook_keeps_every_digit_and_the_zeros_of_a_formatted_id(read):
    book = workbook([["id", "score"], [123, 1.23456789012345e-12]])
    book["s0"]["A2"].number_format = "00000"
    table = read(saved(book))
    assert (table.labels(0).to_pylist(), table.scores(1).tolist()) == (["00123"], [1.23456789012345e-12])


@pytest.mark.parametrize("cell", ["#DIV/0!", "=B2*2"])
def test_an_error_or_an_uncomputed_formula_is_not_a_blank(read, cell):
    table = read(saved(workbook([ROWS[0], [], ["a", 1, cell]])))
    with pytest.raises(tcpr.InputError, match="sheet 's0', row 3, column 'truth'"):
        table.scores(2, blanks=True)


def test_a_choice_among_sheets_is_said_and_can_be_changed(read):
    content = saved(workbook(ROWS[:2], ROWS))
    with warns("several_sheets"):
        assert len(read(content)) == 1
    assert_clean(read(content, sheet="s1"))
    with pytest.raises(tcpr.InputError, match="s0, s1"):
        read(content, sheet="prices")

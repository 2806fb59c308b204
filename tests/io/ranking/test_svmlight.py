import gzip

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

import tcpr_plugins as tcpr
from tcpr_plugins.io.ranking import svmlight
from tcpr_plugins.io.ranking.svmlight import read_svmlight

CLEAN = "2 qid:a7 1:0.5 3:0 # docid = D1\n0 qid:a7 2:-1e-2\n1 qid:08\n"
BARE = "2 1:0.5 3:0\n0 2:-1e-2\n1\n"


@pytest.fixture
def write(tmp_path):
    def write(content, name="vali.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(" 1:", "\t1:").replace("\n", " \n\n"),
        "# made by hand\n" + CLEAN.rstrip(),
        CLEAN.replace("1:0.5 3:0", "3:0 1:+.5").replace("2 qid", "+2.0 qid"),
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode("utf-8-sig")),
    ],
    ids=range(7),
)
@pytest.mark.parametrize("block_bytes", [1, 2**20])
def test_files_as_they_come(write, content, block_bytes, monkeypatch):
    monkeypatch.setattr(svmlight, "_BLOCK_BYTES", block_bytes)
    file = read_svmlight(write(content))
    assert file.features.toarray().tolist() == [[0, 0.5, 0, 0], [0, 0, -0.01, 0], [0, 0, 0, 0]]
    assert file.features.nnz == 3, "a zero that was written is a value, not a gap"
    assert file.labels.tolist() == [2, 0, 1]
    assert file.qid.to_pylist() == ["a7", "a7", "08"]
    assert file.comments.to_pylist() == ["docid = D1", None, None]


def test_labels_may_be_left_out(write):
    assert np.isnan(read_svmlight(write("qid:1 1:2\nqid:1 1:3\n")).labels).all()


@pytest.mark.parametrize(
    ("name", "side"),
    [("a.txt", "a.txt.query"), ("a.txt", "a.group"), ("a.train.gz", "a.train.group"), ("a", "a.query")],
)
def test_a_side_file_gives_the_queries(write, name, side):
    write("2.0e+00\r\n1\r\n", side)
    assert read_svmlight(write(BARE, name)).qid.to_pylist() == [1, 1, 2]


@pytest.mark.parametrize(
    ("content", "sides", "message"),
    [
        ("# nothing\n", {}, "no items"),
        ("id,score\n1,2\n", {}, "line 1: 'id,score' is not a label"),
        ("1 qid:1 1:2\n\n1 qid:1 1:0,5\n", {}, "line 3: '1:0,5' is not an INDEX:VALUE"),
        ("1 qid:1 -1:2\n", {}, "not an INDEX:VALUE"),
        ("1 qid:1 1:2 4:\n", {}, "'4:' is not"),
        ("1 qid:1 9999999999:2\n", {}, "index that is too large"),
        ("1 qid:1 1:2 2:1 1:3\n", {}, "'1:3' repeats"),
        ("1 qid:1 qid:2\n", {}, "second query id"),
        ("1 qid: 1:2\n", {}, "has no query id"),
        ("1 qid:1 1:2\n1 1:2\n", {}, "line 2: there is no qid"),
        (BARE, {}, r"vali\.txt\.query"),
        (BARE, {"vali.txt.query": "1\n1\n2\n"}, "add up to 4, but .* has 3"),
        (BARE, {"vali.txt.query": "size\n3\n"}, "line 1: 'size'"),
        (BARE, {"vali.txt.query": "3", "vali.txt.group": "1\n2"}, "different query sizes"),
    ],
)
def test_a_bad_file_is_refused(write, content, sides, message):
    for name, sizes in sides.items():
        write(sizes, name)
    with pytest.raises(tcpr.InputError, match=message):
        read_svmlight(write(content))


@pytest.mark.parametrize(
    ("name", "queries"),
    [
        ("mq2008/mq2008.train.gz", 471),
        ("mq2008/mq2008.vali", 157),
        ("mq2008/mq2008.test.qid.txt.gz", 156),
        ("lightgbm_lambdarank/rank.train.gz", 201),
        ("lightgbm_lambdarank/rank.test", 50),
    ],
)
def test_public_data_reads_as_scikit_learn_reads_it(data_folder, name, queries):
    file = read_svmlight(data_folder / name)
    features, labels = load_svmlight_file(str(data_folder / name), zero_based=True)
    for part in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(file.features, part), getattr(features, part))
    np.testing.assert_array_equal(file.labels, labels)
    assert len(file.qid.unique()) == queries

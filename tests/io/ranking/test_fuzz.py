"""Whatever a file or a dict holds, it gives a sound frame or an `InputError`."""

import json
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tests.fuzzing import damaged, examples, with_one_value_changed

ROWS = [("1", "a", 1, 2.5), ("1", "7", 2, 1), ("2", "2", 1, 0.5), ("2", "a", 2, -1)]
NESTED = {qid: {row[1]: row[3] for row in ROWS if row[0] == qid} for qid in "12"}
RECORDS = [dict(zip(("qid", "docno", "rank", "score"), row, strict=True)) for row in ROWS]
DOCUMENTS = [
    NESTED,
    {"mteb_model_meta": {}, "default": {"test": NESTED}},
    RECORDS,
    {name: [record[name] for record in RECORDS] for name in RECORDS[0]},
]
LINES = ["{} Q0 {} {} {} t", "{} 0 {} {}", "{}\t{}\t{}\t{}", "{}\t{}\t{}"]
TEXTS = ["\n".join(line.format(*row) for row in ROWS) for line in LINES]
TEXTS += [
    f"query-id\tcorpus-id\tscore\n{TEXTS[3]}",
    "\n".join(map(json.dumps, RECORDS)),
    *map(json.dumps, DOCUMENTS),
]
WORDS = st.sampled_from(
    ["1", "2", "a", "-1", "0.5", "1e400", "nan", "#", "\0", "é", "\ufeff", "\v", "\t", "\xa0", ""]
)
FILES = {
    "damaged": st.sampled_from(TEXTS).map(str.encode).flatmap(damaged),
    "words": st.lists(st.lists(WORDS, min_size=2, max_size=7).map(" ".join), max_size=3)
    .map("\n".join)
    .map(str.encode),
    "bytes": st.binary(max_size=30),
}
LAYOUTS = st.sampled_from([None, None, "scores", "ranks", "qrels"])


def check(given, layout):
    for role, inputs in (("run", [given]), ("against", [NESTED, given])):
        try:
            with tcpr.collected_warnings():
                frame = tcpr.read_trec(*inputs, layout=layout and {role: layout})
        except tcpr.InputError:
            continue
        assert len(frame) > 0
        assert not frame.isna().any(axis=None)
        assert not frame.duplicated(["qid", "docno"]).any()
        assert np.isfinite(frame.iloc[:, -1]).all()


@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=examples(120))
@given(data=st.data(), layout=LAYOUTS)
def test_files(tmp_path_factory, kind, data, layout):
    path = tmp_path_factory.getbasetemp() / f"run{os.getpid()}"
    path.write_bytes(data.draw(FILES[kind]))
    check(path, layout)


@settings(max_examples=examples(200))
@given(st.sampled_from(DOCUMENTS).flatmap(with_one_value_changed), LAYOUTS)
def test_dicts_and_records(document, layout):
    check(document, layout)

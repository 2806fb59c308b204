"""What an audit pairs by position is checked against its pandas index, and ids come back exactly."""

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tests.messages import codes
from tests.teacher.teachers import SIZE, TRUTH

FRAME = pd.DataFrame({"y": TRUTH, "q": np.arange(SIZE) // 10}, [f"doc{row}" for row in range(SIZE)])
MIXED = FRAME.sample(frac=1, random_state=0)


def read(rows):
    return rows["y"]


def made(teacher=read, X=FRAME, **layout):
    return tcpr.DistillationCalibrator(teacher, X, 500, **layout)


def checked_later(**layout):
    calibrator = made(**layout)
    return calibrator.audit({"s": read})["s"].rank_errors(FRAME["y"].iloc[calibrator.unsampled[::-1]])


MISALIGNED = {
    "teacher": lambda: made(MIXED["y"]),
    "given scores": lambda: tcpr.DistillationCalibrator.from_scores(MIXED["y"].where(MIXED["q"] < 50), FRAME),
    "qid": lambda: made(qid=MIXED["q"]),
    "qid without X": lambda: made(FRAME["y"], None, qid=MIXED["q"]),
    "student": lambda: made().audit({"s": MIXED["y"]}),
    "student without X": lambda: made(FRAME["y"], None).audit({"s": MIXED["y"]}),
    "student of a pandas teacher and a plain X": lambda: made(FRAME["y"], TRUTH).audit({"s": MIXED["y"]}),
    "student of pandas ids and a plain X": lambda: made(TRUTH, None, qid=FRAME["q"]).audit({"s": MIXED["y"]}),
    "qid of a pandas teacher and a plain X": lambda: made(FRAME["y"], TRUTH, qid=MIXED["q"]),
    "view": lambda: made().audit({"s": (read, MIXED)}),
    "two students": lambda: made(TRUTH, None).audit({"a": FRAME["y"], "b": MIXED["y"]}),
    "student for a depth": lambda: made(qid=FRAME["q"]).rerank_depth(MIXED["y"], k=3),
    "rank_errors": checked_later,
    "rank_errors by query": lambda: checked_later(qid=FRAME["q"]),
}


@pytest.mark.parametrize("name", MISALIGNED)
def test_an_index_in_another_order_gets_a_warning(name):
    with tcpr.collected_warnings() as advice:
        MISALIGNED[name]()
    assert codes(advice).count("misaligned_index") == 1


def test_a_teacher_that_sorts_its_batch_is_put_back_in_order():
    calibrator = made(lambda rows: rows["y"].sort_values())
    assert calibrator.teacher_scores.tolist() == TRUTH[calibrator.sampled].tolist()


@pytest.mark.parametrize(
    "ids",
    [
        [2**70 + number for number in range(100)],
        [2**63 + number if number % 2 else -number for number in range(100)],
        [number if number % 2 else str(number + 1) for number in range(100)],
        [("shop", number) for number in range(100)],
    ],
    ids=["huge", "both signs", "numbers and text", "pairs"],
)
def test_query_ids_and_row_labels_come_back_exactly(ids):
    qid = [ids[row // 10] for row in range(SIZE)]
    index = pd.Index([(each, row) for row, each in enumerate(qid)], tupleize_cols=False)
    calibrator = made(X=FRAME.set_axis(index), qid=qid)
    frame = calibrator.audit({"s": read})["s"].intervals.to_frame()
    assert repr(frame["qid"].tolist()) == repr([qid[row] for row in calibrator.unsampled])
    assert frame.index.equals(index[calibrator.unsampled])
    assert calibrator.rerank_depth(read, k=3).calibration_queries == 50


def test_bands_in_ranks_shape_the_intervals_and_reach_the_report(tmp_path):
    for layout, bands, words in [({}, (200,), "200"), ({}, "auto", "auto"), ({"qid": FRAME["q"]}, (3,), "3")]:
        audit = made(**layout).audit({"s": read}, bands=bands)
        assert audit["s"].intervals.bands == (bands if bands != "auto" else audit["s"].intervals.bands) != ()
        assert audit["s"].max_rank_error == made(**layout).audit({"s": read})["s"].max_rank_error
        settings = (
            audit.to_html(tmp_path / "audit.html").read_text(encoding="utf-8").split("<dt>bands</dt>")[1]
        )
        assert words in settings.split("</dd>")[0]

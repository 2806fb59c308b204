import lightgbm as lgb
import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

import tcpr_plugins as tcpr
from tests.messages import warns
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, Teacher, X, calibrator

QID = np.array([f"q{row % 100}" for row in range(SIZE)])


def test_the_teacher_scores_whole_queries_and_the_intervals_cover_the_others():
    teacher = Teacher()
    made = calibrator(teacher, 505, qid=QID)
    audit = made.audit({"copy": TRUTH, "far": X[:, 2]}, tolerance=0.1)
    assert sorted(teacher.seen) == np.flatnonzero(np.isin(QID, QID[made.sampled])).tolist()
    assert audit.terms.queries == (100, 50)
    assert (audit["copy"].max_rank_error, audit["far"].verdict) == (0, "not good enough")
    frame = audit["far"].intervals.to_frame()
    assert frame["qid"].tolist() == QID[made.unsampled].tolist()
    assert frame["upper"].max() == 10
    assert "an unsampled query picked at random" in audit.guarantee


def test_errors_take_the_unit_of_the_tolerance():
    made = calibrator(budget=500, group=[10] * 100)
    share, ranks = (made.audit({"far": X[:, 2]}, tolerance=tolerance)["far"] for tolerance in (0.2, 2))
    assert isinstance(ranks.max_rank_error, int)
    assert share.max_rank_error == ranks.max_rank_error / 10


def test_a_copy_of_a_graded_teacher_passes_and_a_constant_does_not():
    grades = TRUTH.round().clip(-2, 2)
    made = tcpr.DistillationCalibrator(grades, None, 500, qid=QID)
    with warns("constant_scores", students=("constant",)):
        audit = made.audit({"copy": grades, "constant": np.ones(SIZE)})
    assert [student.passed for student in audit.values()] == [True, False]


def test_pool_level_models_get_one_whole_query_a_call(tmp_path):
    calls = []

    def ranks(rows):
        calls.append(QID[rows[:, 0].astype(int)].tolist())
        return np.argsort(np.argsort(-rows[:, 1])) + 1

    listwise = tcpr.value_algorithm(ranks, returns_ranks=True)
    made = calibrator(listwise, 500, qid=QID, batch_size=4, cache=tmp_path / "cache")
    audit = made.audit({"itself": listwise, "scores": TRUTH}, tolerance=0)
    assert audit.passed
    assert len(calls) == 100 + 50
    assert all(call == call[:1] * 10 for call in calls)


def test_too_few_queries_certify_nothing():
    with warns("too_few_queries", needed=19, budget=190):
        audit = calibrator(budget=100, qid=QID).audit({"copy": TRUTH})
    assert (audit["copy"].max_rank_error, audit["copy"].verdict) == (1.0, "needs more budget")


def test_envelope_options_are_refused_before_the_teacher_is_paid():
    teacher = Teacher()
    with pytest.raises(tcpr.InputError, match="delta"):
        calibrator(teacher, qid=QID).audit(STUDENTS, delta=0.01)
    assert teacher.seen == []


def test_given_scores_must_cover_whole_queries():
    drawn = tcpr.sample_positions(SIZE, 300, qid=QID)
    column = np.where(np.isin(np.arange(SIZE), drawn), TRUTH, np.nan)
    given = tcpr.DistillationCalibrator.from_scores(column, qid=QID).audit(STUDENTS)
    assert (
        given["near"].max_rank_error == calibrator(budget=300, qid=QID).audit(STUDENTS)["near"].max_rank_error
    )
    column[drawn[0]] = np.nan
    with pytest.raises(tcpr.InputError, match=f"{QID[drawn[0]]}' \\(9 of 10 rows"):
        tcpr.DistillationCalibrator.from_scores(column, qid=QID)


def test_mq2008(data_folder):
    rows, grades = load_svmlight_file(str(data_folder / "mq2008" / "mq2008.vali"), zero_based=True)
    training = lgb.Dataset(rows, grades, group=np.loadtxt(data_folder / "mq2008" / "mq2008.vali.group"))
    teacher = lgb.train({"objective": "lambdarank", "num_leaves": 8, "verbose": -1}, training, 60)
    pool, _ = load_svmlight_file(str(data_folder / "mq2008" / "mq2008.train.gz"), zero_based=True)
    group = np.loadtxt(data_folder / "mq2008" / "mq2008.train.group", dtype=int)
    truth, qid = teacher.predict(pool), np.repeat(np.arange(group.size), group)
    students, failing = {"half": teacher.predict(pool, num_iteration=30)}, []
    for seed in range(40):
        made = tcpr.DistillationCalibrator(teacher, pool, 2000, seed, group=group)
        student = made.audit(students, confidence=0.9)["half"]
        over = student.rank_errors(truth[made.unsampled]) > student.max_rank_error
        failing.append(
            np.mean(
                (np.bincount(qid[made.unsampled], over, group.size) / group)[np.unique(qid[made.unsampled])]
                > 0.1
            )
        )
        assert student.max_rank_error < 0.6
    assert np.mean(failing) <= 0.1


@pytest.mark.parametrize("queries", [{"group": [20] * 400}, {}], ids=["queries", "one list"])
def test_a_student_that_only_reads_the_row_order_is_not_certified(queries):
    best_first = -np.arange(8000.0)
    blind = tcpr.value_algorithm(lambda rows: np.arange(1, len(rows) + 1), returns_ranks=True)
    calibrator = tcpr.DistillationCalibrator(best_first, np.zeros((8000, 1)), budget=3000, **queries)
    audit = calibrator.audit({"blind": blind, "copy": best_first}, tolerance=0.05)
    assert (audit["blind"].verdict, audit["copy"].verdict) == ("not good enough", "passed")


def test_a_rerank_depth_is_that_of_the_sampled_queries_and_shares_the_audits_cache(tmp_path):
    teacher, noisy = Teacher(), TRUTH + 0.5 * X[:, 2]
    layout = {"qid": QID, "cache": tmp_path / "cache", "teacher_name": "big", "seed": 3}
    calibrator(teacher, 600, **layout).audit({"copy": TRUTH})
    made, asked = calibrator(teacher, 600, **layout), {"recall": 0.8, "confidence": 0.9}
    rows = made.sampled
    expected = tcpr.RerankDepth.from_scores(noisy[rows], TRUTH[rows], qid=QID[rows], k=3, seed=3, **asked)
    for student in (noisy, lambda rows: rows[:, 1] + 0.5 * rows[:, 2], (np.asarray, noisy)):
        found = made.rerank_depth(student, k=3, **asked)
        assert (found.depth, found.guarantee) == (expected.depth, expected.guarantee)
    assert 3 <= found.depth < 10
    assert len(teacher.seen) == 600


def test_a_rerank_depth_keeps_its_recall_on_the_queries_that_the_teacher_did_not_score():
    rng = np.random.default_rng(0)
    qid = np.repeat(np.arange(150), rng.integers(10, 50, 150))
    truth = rng.normal(size=qid.size)
    scores, recalls = truth + 0.7 * rng.normal(size=qid.size), []
    for seed in range(30):
        made = tcpr.DistillationCalibrator(truth, None, 1500, seed, qid=qid)
        found, rest = made.rerank_depth(scores, k=5, recall=0.8), made.unsampled
        recalls.append(found.evaluate(scores[rest], truth[rest], qid=qid[rest]).recall)
    assert 0.8 <= np.mean(recalls) < 0.9


def test_too_few_queries_for_a_depth_are_announced_before_the_teacher_is_paid():
    teacher = Teacher()
    with pytest.raises(tcpr.CalibrationWarning):
        calibrator(teacher, 89, qid=QID).rerank_depth(TRUTH, k=3)
    assert teacher.seen == []
    with warns("no_depth", needed=9, budget=90) as caught:
        assert calibrator(teacher, 89, qid=QID).rerank_depth(TRUTH, k=3).depth is None
    assert len(caught) == 1
    assert calibrator(teacher, 90, qid=QID).rerank_depth(TRUTH, k=3).depth == 3
    with warns("no_depth") as heard:
        assert calibrator(budget=150, qid=QID).rerank_depth(TRUTH, relevant=1.9).depth is None
    assert 150 < heard[0].fields["budget"] < SIZE
    with warns("no_depth", budget=SIZE):
        assert calibrator(qid=QID).rerank_depth(TRUTH, k=3, recall=1 - 1e-8).depth is None


@pytest.mark.parametrize(
    ("layout", "asked", "message"),
    [
        ({}, {}, "pass qid or group to the calibrator"),
        ({"qid": QID}, {"k": 0}, "k must be"),
        ({"qid": QID}, {"recall": 90}, "recall"),
        ({"qid": QID}, {"ties": "first"}, "ties"),
        ({"qid": QID}, {"student": TRUTH[1:]}, "student: .*999 rows"),
        ({"qid": QID}, {"student": lambda rows: rows}, "student: .*1-D"),
    ],
)
def test_a_bad_question_of_depth_is_refused_before_the_teacher_is_paid(layout, asked, message):
    teacher = Teacher()
    with pytest.raises(tcpr.InputError, match=message):
        calibrator(teacher, **layout).rerank_depth(**{"student": TRUTH, **asked})
    assert teacher.seen == []

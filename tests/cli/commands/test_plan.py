import tcpr_plugins as tcpr
from tcpr_plugins.base.messages import for_command_line


def test_the_plan_is_the_python_one_in_words_or_as_json(tcpr_run):
    flags = (
        "--pool 3000 --top-k 200 --recall 0.8 --max-depth 300 --tolerance 10% --students 2 --confidence 0.9"
    )
    expected = tcpr.plan(
        3000, top_k=200, recall=0.8, max_depth=300, tolerance=0.1, students=2, confidence=0.9
    )
    run = tcpr_run(f"plan {flags}")
    with for_command_line():
        text, answers = f"{expected}\n", expected.to_dict()
    assert (run.status, run.out, run.err) == (0, text, "")
    assert "raise --max-depth" in run.out
    assert answers.items() <= tcpr_run(f"plan {flags} --json").json.items()
    assert tcpr_run(f"plan {flags} --max-score 5 --json").json["top_k_calls"] == 200


def test_a_bad_question_is_refused(tcpr_run):
    assert "exceeds the pool's 100 rows" in tcpr_run("plan --pool 100 --top-k 500").refusal
    assert "--tolerance" in tcpr_run("plan --pool 100 --tolerance some").refusal

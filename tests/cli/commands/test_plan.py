import tcpr_plugins as tcpr
from tcpr_plugins.base.messages import for_command_line


@for_command_line()
def test_the_plan_is_the_python_one_in_words_or_as_json(tcpr_run):
    flags = (
        "--pool 3000 --top-k 200 --recall 0.8 --max-depth 300 --tolerance 10% --students 2 --confidence 0.9"
    )
    expected = tcpr.plan(
        3000, top_k=200, recall=0.8, max_depth=300, tolerance=0.1, students=2, confidence=0.9
    )
    run = tcpr_run(f"plan {flags}")
    assert (run.status, run.out, run.err) == (0, f"{expected}\n", "")
    assert expected.to_dict().items() <= tcpr_run(f"plan {flags} --json").json.items()


def test_a_bad_question_is_refused(tcpr_run):
    assert "exceeds the pool's 100 rows" in tcpr_run("plan --pool 100 --top-k 500").refusal
    assert "--tolerance" in tcpr_run("plan --pool 100 --tolerance some").refusal

"""A teacher's scores are never lost or given to the wrong rows, and a sample's cells stay as typed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

AUDIT = "audit pool.csv --teacher teacher --student ctr --tolerance 0.5 --json --labels"
READERS = {"csv": pd.read_csv, "xlsx": pd.read_excel, "parquet": pd.read_parquet}


def save(frame, name, **options):
    write = getattr(frame, f"to_{name.rpartition('.')[2].replace('xlsx', 'excel')}")
    write(name, index=False, **options)


@pytest.fixture
def pool(tcpr_run):
    ctr = np.random.default_rng(0).uniform(0.001, 0.009, 200).round(7)
    frame = pd.DataFrame({"name": [f"Товар {number}" for number in range(200)], "ctr": ctr})
    save(frame, "pool.csv")
    return frame


@pytest.fixture
def filled(tcpr_run, pool):
    def filled(flags=""):
        sample = tcpr_run(f"sample pool.csv --budget 60 {flags}").table
        return sample.assign(teacher=pool.ctr.rank()[sample.row - 1].to_numpy() + 0.25)

    return filled


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("old.csv", lambda sample: sample),
        ("old.xlsx", lambda sample: sample),
        ("old.parquet", lambda sample: sample),
        ("old.csv", lambda sample: sample.assign(teacher=sample.teacher[:1])),
        ("old.csv", lambda sample: sample.assign(teacher="Good")),
        ("old.csv", lambda sample: sample.rename(columns={"teacher": "llm"})),
        ("old.csv", lambda sample: sample.drop(columns="row")),
        ("old.csv", lambda sample: sample.assign(teacher=None, llm=1)[["llm", *sample]]),
        ("old.csv", lambda sample: pd.concat([sample, sample[["teacher"]].sum().to_frame().T])),
    ],
    ids=range(9),
)
def test_a_filled_in_sample_is_not_replaced(tcpr_run, filled, name, change):
    save(change(filled()), name)
    before = Path(name).read_bytes()
    assert "Choose another name" in tcpr_run(f"sample pool.csv --budget 90 -o {name}").refusal
    assert Path(name).read_bytes() == before


def test_nor_by_another_command(tcpr_run, filled):
    save(filled(), "old.csv")
    line = "audit pool.csv --teacher ctr --student ctr --budget 50"
    for flag in ("-o", "--intervals", "--report"):
        assert "60 teacher scores" in tcpr_run(f"{line} {flag} old.csv").refusal
    Path("cache").write_bytes((Path(__file__).parents[2] / "samples/teacher_cache_v1.sqlite").read_bytes())
    assert "teacher's cache" in tcpr_run(f"{line} -o cache").refusal
    assert "teacher's cache" in tcpr_run("sample pool.csv --budget 9 -o cache").refusal


@pytest.mark.parametrize("name", ["old.csv", "old.xlsx"])
def test_a_file_with_nothing_to_lose_is_replaced(tcpr_run, pool, name):
    save(pool.rename(columns={"ctr": "note"}), "other.csv")
    save(pool.assign(teacher=pool.ctr[:100]), "scored.csv")
    for source in ("other", "pool", "pool"):
        assert tcpr_run(f"sample {source}.csv --budget 60 -o {name}").status == 0
    for budget in (60, 90):
        assert tcpr_run(f"sample scored.csv --budget {budget} -o {name}").status == 0


@pytest.mark.parametrize("suffix", READERS)
def test_a_larger_sample_carries_the_scores_over(tcpr_run, filled, suffix):
    old = filled()
    old.loc[0, "teacher"] = None
    save(old[::-1], "old.csv", sep=";", decimal=",")
    run = tcpr_run(f"sample pool.csv --budget 90 --labels old.csv --json -o new.{suffix}")
    new = READERS[suffix](f"new.{suffix}")
    assert (len(new), run.json["carried_over"]) == (90, 59)
    assert (
        new.dropna()[["row", "teacher"]].values.tolist() == old.dropna()[["row", "teacher"]].values.tolist()
    )
    assert "same --seed" in tcpr_run("sample pool.csv --budget 90 --labels old.csv --seed 1").refusal
    assert "also an input" in tcpr_run("sample pool.csv --budget 90 --labels old.csv -o old.csv").refusal


@pytest.mark.parametrize(
    "columns",
    [
        lambda pool: pool,
        lambda pool: pool[["ctr"]],
        lambda pool: pool.assign(ctr=pool.ctr + 1000)[["ctr"]],
        lambda pool: pool.assign(id=range(200)),
        lambda pool: pool.assign(id="same")[["id", "ctr"]],
    ],
    ids=["text", "small numbers", "close numbers", "ids counted afresh", "repeated ids"],
)
def test_a_sorted_pool_is_refused(tcpr_run, pool, filled, columns):
    save(columns(pool), "pool.csv")
    save(filled(), "done.csv")
    assert tcpr_run(f"{AUDIT} done.csv").json["passed"]
    save(columns(pool.sort_values("ctr")), "pool.csv")
    assert "in the same order" in tcpr_run(f"{AUDIT} done.csv").refusal


def test_two_rows_that_changed_places_are_noticed_by_their_text(tcpr_run, pool, filled):
    save((sample := filled()).drop(columns="ctr"), "done.csv")
    pair = (sample.row[:2] - 1).tolist()
    pool.iloc[pair] = pool.iloc[pair[::-1]].to_numpy()
    save(pool, "pool.csv")
    assert "line 2, column 'name'" in tcpr_run(f"{AUDIT} done.csv").refusal


@pytest.mark.parametrize("shown", ["%.4f", "%.2E", "%.6g"])
def test_what_a_spreadsheet_does_to_a_sample_is_no_reordering(tcpr_run, pool, filled, shown):
    save(pool.assign(day="2024-01-31", code="0042"), "pool.csv")
    sample = filled()
    sample = sample.assign(ctr=[shown % value for value in sample.ctr], day="31/01/2024", code=42)
    save(sample.drop(columns="name"), "done.csv")
    run = tcpr_run(f"{AUDIT} done.csv")
    assert (run.json["passed"], run.json["warnings"]) == (True, [])


def test_with_ids_a_student_s_scores_may_have_been_updated(tcpr_run, pool, filled):
    for ids in (range(200), pool.name):
        save(pool.assign(id=ids), "pool.csv")
        save(filled(), "done.csv")
        save(pool.assign(id=ids, ctr=pool.ctr * 1.1), "pool.csv")
        assert tcpr_run(f"{AUDIT} done.csv").json["passed"]


def test_a_sample_that_cannot_show_the_order_gets_a_warning(tcpr_run, filled):
    save(filled()[["row", "teacher"]], "done.csv")
    assert "unchecked_order" in tcpr_run(f"{AUDIT} done.csv").warned


@pytest.mark.parametrize(
    "saved_as", [{}, {"encoding": "cp1251", "sep": ";", "decimal": ","}], ids=["ours", "the pool's"]
)
def test_the_pool_s_flags_are_not_forced_on_the_labels(tcpr_run, pool, filled, saved_as):
    save(filled(), "done.csv")
    expected = tcpr_run(f"{AUDIT} done.csv").json["students"]
    save(pool, "pool.csv", encoding="cp1251", sep=";", decimal=",")
    flags = "--encoding cp1251 --decimal comma --separator ; --quotes none --id name"
    save(filled(flags), "done.csv", **saved_as)
    assert tcpr_run(f"{AUDIT} done.csv {flags}").json["students"] == expected


def test_a_teacher_may_answer_in_words(tcpr_run, filled):
    sample = filled()
    grades = (sample.teacher // 70).astype(int)
    save(sample.assign(teacher=grades), "numbers.csv")
    save(sample.assign(teacher=np.array(["Bad", "Fair", "Good"])[grades]), "words.csv")
    run = tcpr_run(f"{AUDIT} words.csv --label-order bad,fair,good")
    assert run.json["students"] == tcpr_run(f"{AUDIT} numbers.csv").json["students"]
    more = tcpr_run("sample pool.csv --budget 90 --labels words.csv").table
    assert more.teacher.isin(["Bad", "Fair", "Good"]).sum() == 60


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("separator", [",", ";"])
def test_cells_stay_as_typed_unless_a_number_spells_them_again(tcpr_run, suffix, separator):
    texts = {"sku": "3E5", "part": "6.10", "tags": "10,20", "pair": "1,2", "phone": "+4915", "on": "TRUE"}
    texts |= {"share": "5%", "zip": "01067", "long": "12345678901234567", "word": "None", "version": "2.0"}
    save(pd.DataFrame([texts | {"score": 0.25, "count": 7}] * 3), "pool.csv", sep=separator)
    assert tcpr_run(f"sample pool.csv --budget 1 -o s.{suffix}").status == 0
    as_stored = {"csv": {"dtype": dict.fromkeys(texts, str)}, "xlsx": {"dtype": object}}.get(suffix)
    sample = READERS[suffix](f"s.{suffix}", **({**as_stored, "keep_default_na": False} if as_stored else {}))
    numbers = {"score": 0.25, "count": 7} | ({"version": 2.0} if suffix == "parquet" else {})
    assert sample.iloc[0, :-2].to_dict() == texts | numbers

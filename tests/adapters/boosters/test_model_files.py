import codecs
import gzip
import json
import pickle
import re
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import tcpr_plugins as tcpr
from tests.adapters.models import (
    ARRAY,
    LABELLED,
    LABELLED_Y,
    Y,
    fit_labelled,
    lightgbm_model,
    saved,
    xgboost_model,
)
from tests.processes import run_python

RESAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "crlf twice": lambda text: text.replace("\n", "\r\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "gzip of bom and crlf": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")),
    "blank lines around": lambda text: f"\n{text}\n\n\n".encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("make", [lightgbm_model, xgboost_model])
@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_a_file_saved_again_as_text_gives_the_same_scores(make, resave, tmp_path):
    model = fit_labelled(make, n_estimators=3)
    path = saved(model, tmp_path)
    path.write_bytes(resave(path.read_text(encoding="utf-8")))
    assert_array_equal(tcpr.value_algorithm(path)(LABELLED.astype({"shop": str})), model.predict(LABELLED))


def test_no_damage_kills_the_interpreter_and_no_truncation_changes_a_score(tmp_path):
    linear = lightgbm_model(n_estimators=2, linear_tree=True).fit(LABELLED, LABELLED_Y)
    trees = xgboost_model(n_estimators=2).fit(LABELLED, LABELLED_Y)
    paths = [saved(linear, tmp_path), saved(trees, tmp_path), saved(trees, tmp_path, ".ubj")]
    # Without the sizes, which give most damage away, every other check has to hold by itself.
    paths.append(tmp_path / "no sizes.txt")
    paths[-1].write_bytes(re.sub(rb"tree_sizes=.*\n", b"", paths[0].read_bytes()))
    LABELLED[:50].to_pickle(tmp_path / "rows")
    output = run_python(Path(__file__).with_name("damage.py"), 120, tmp_path / "rows", *paths)
    reports = json.loads(output.splitlines()[-1])
    assert len(reports) == 4
    for fates in reports:
        assert "different" not in fates["truncations"]
        assert min(fates["truncations"]["refused"], fates["mutations"]["refused"]) > 100


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (r"(?s)end of trees.*", "", "'end of trees' is missing"),
        (r"(?s)feature_importances.*", "", "last lines are missing"),
        (r"(?s)Tree=1\n.*?(?=Tree=2)", "", "tree_sizes"),
        (r"(?<=leaf_value=)", "1", "tree 0 is not of its recorded size"),
        (r"(?<=split_feature=)\d", "9", "in tree 0, split_feature is out of range"),
        (r"(?<=left_child=)\d", "0", "do not form a tree"),
        (r"(?<=objective=).*", "", "objective"),
        (r"(?<=num_tree_per_iteration=)1", "0", "num_tree_per_iteration"),
        (r"(?<=pandas_categorical:).*", "[1]", "lists of labels"),
    ],
)
def test_the_damage_in_a_lightgbm_file_is_named(pattern, replacement, cause, tmp_path):
    path = saved(lightgbm_model(n_estimators=3).fit(ARRAY, Y), tmp_path)
    path.write_text(re.sub(pattern, replacement, path.read_text(), count=1))
    with pytest.raises(tcpr.InputError, match=f"model.txt.* is truncated or damaged: .*{cause}"):
        tcpr.load_model(path)


@pytest.mark.parametrize(
    ("field", "cause"),
    [("left_children", "link"), ("split_indices", "split_indices"), ("tree_info", "tree_info")],
)
def test_the_damage_in_an_xgboost_file_is_named(field, cause, tmp_path):
    path = saved(xgboost_model(n_estimators=3).fit(ARRAY, Y), tmp_path)
    path.write_text(path.read_text().replace(f'"{field}":[', f'"{field}":[9999', 1))
    with pytest.raises(tcpr.InputError, match=f"model.json.* is truncated or damaged: .*{cause}"):
        tcpr.load_model(path)


def test_pickles_and_dumps_are_not_opened(tmp_path):
    model = lightgbm_model().fit(ARRAY, Y)
    for content in (
        pickle.dumps(model),
        json.dumps(model.booster_.dump_model()).encode(),
        b"tree,height\n",
        b"",
    ):
        (tmp_path / "model.txt").write_bytes(content)
        with pytest.raises(tcpr.InputError, match="no plugin reads"):
            tcpr.load_model(tmp_path / "model.txt")


@pytest.mark.parametrize(("make", "library"), [(lightgbm_model, "lightgbm"), (xgboost_model, "xgboost")])
def test_a_file_names_the_extra_that_it_needs(make, library, tmp_path, monkeypatch):
    path = saved(make().fit(ARRAY, Y), tmp_path)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(tcpr.InputError, match=rf"Install tcpr-plugins\[{library}\]"):
        tcpr.load_model(path)

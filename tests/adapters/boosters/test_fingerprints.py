"""A booster's fingerprint follows its trees and options, and nothing else."""

import pytest
from sklearn.pipeline import make_pipeline

import tcpr_plugins as tcpr
from tests.adapters.fingerprints import digest, reloaded
from tests.adapters.models import (
    ARRAY,
    GRADES,
    LABELLED,
    LABELLED_Y,
    booster_of,
    fit_labelled,
    lightgbm_model,
    saved,
    xgboost_model,
)

both = pytest.mark.parametrize("make", [lightgbm_model, xgboost_model])


@both
def test_a_booster_has_one_fingerprint_in_every_form(make, tmp_path):
    model = fit_labelled(make)
    first = digest(model)
    model.predict(LABELLED)
    forms = (model, booster_of(model), saved(model, tmp_path), reloaded(model), make_pipeline(model))
    assert {*map(digest, forms), digest(reloaded(tcpr.value_algorithm(model)))} == {first} != {None}


@both
def test_the_trees_the_labels_and_each_option_count(make):
    model = fit_labelled(make)
    renamed = LABELLED.assign(shop=LABELLED["shop"].cat.rename_categories(["east", "west", "north"]))
    options = [{}, {"iterations": 4}, {"output": "prediction"}]
    if make is lightgbm_model:
        options += [{"absent": "missing"}, {"pred_early_stop": True}]
    else:
        options += [{"absent": "zero"}, {"missing": 0}]
    digests = [digest(model, **each) for each in options]
    digests += [digest(fit_labelled(make, renamed)), digest(make().fit(LABELLED, -LABELLED_Y))]
    assert len(set(digests) - {None}) == len(digests)


@both
def test_a_classifier_s_probabilities_are_read_too(make):
    first, second = (make("Classifier").fit(ARRAY, grade < GRADES) for grade in (0, 1))
    assert len({digest(first), digest(first.predict_proba), digest(second.predict_proba)} - {None}) == 3

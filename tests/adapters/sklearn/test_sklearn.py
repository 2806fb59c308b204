import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import IsolationForest, RandomForestClassifier, VotingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity, KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.utils.metaestimators import available_if

import tcpr_plugins as tcpr
from tcpr_sklearn.plugin import tcpr_value_algorithm
from tests.adapters.models import (
    ARRAY,
    FRAME,
    GAPPY,
    GRADES,
    LABELLED,
    LABELLED_Y,
    QID,
    SKLEARN_READS_POLARS,
    SPARSE,
    Y,
    lightgbm_model,
    margins,
    xgboost_model,
)
from tests.messages import refuses

GOOD = GRADES > 0


@pytest.mark.parametrize(
    ("model", "y", "method"),
    [
        (Ridge(), Y, "predict"),
        (PoissonRegressor(), GRADES, "predict"),
        (TransformedTargetRegressor(Ridge(), func=np.negative, inverse_func=np.negative), Y, "predict"),
        (LogisticRegression(), GOOD, "decision_function"),
        (IsolationForest(n_estimators=3, random_state=0), None, "decision_function"),
        (KernelDensity(), None, "score_samples"),
        (make_pipeline(StandardScaler(), "passthrough", Ridge()), Y, "predict"),
        (make_pipeline(make_pipeline(StandardScaler()), make_pipeline(Ridge())), Y, "predict"),
        (make_pipeline(FunctionTransformer(), Ridge()), Y, "predict"),
        (
            GridSearchCV(LogisticRegression(), {"fit_intercept": [True, False]}, cv=2),
            GOOD,
            "decision_function",
        ),
        (VotingRegressor([("ridge", Ridge())]), Y, "predict"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_estimators_conform_and_take_columns_in_any_order(model, y, method):
    expected = getattr(model.fit(FRAME, y), method)(FRAME)
    tcpr.check_adapter(model, FRAME, expected)
    shuffled = FRAME.iloc[:, ::-1].assign(qid=QID)
    for X in (shuffled, pl.from_pandas(shuffled)) if SKLEARN_READS_POLARS else (shuffled,):
        np.testing.assert_allclose(tcpr.value_algorithm(model)(X), expected, atol=1e-12)


@pytest.mark.parametrize("X", [ARRAY, SPARSE], ids=["dense", "sparse"])
def test_an_estimator_without_names_conforms(X):
    model = Ridge().fit(X, Y)
    tcpr.check_adapter(model, X, model.predict(X))


def test_a_classifier_without_margins_gives_its_second_class_s_probability():
    model = KNeighborsClassifier().fit(ARRAY, np.where(GOOD, "yes", "no"))
    tcpr.check_adapter(model, ARRAY, model.predict_proba(ARRAY)[:, 1])


def test_a_bound_method_is_called_with_the_columns_in_order():
    model = LogisticRegression().fit(FRAME, GOOD)
    tcpr.check_adapter(model.predict_proba, FRAME.iloc[:, ::-1], model.predict_proba(FRAME)[:, 1])
    with pytest.raises(tcpr.InputError, match="gives labels"):
        tcpr.value_algorithm(model.predict)


@pytest.mark.parametrize("make", [lightgbm_model, xgboost_model])
def test_a_booster_inside_a_pipeline_or_search_goes_through_its_own_adapter(make):
    pipeline = Pipeline([("scale", StandardScaler()), ("boost", make("Classifier"))])
    search = GridSearchCV(pipeline, {"boost__n_estimators": [1, 10]}, cv=2, scoring="roc_auc").fit(
        FRAME, GOOD
    )
    scale, boost = search.best_estimator_
    tcpr.check_adapter(search, FRAME, margins(boost, scale.transform(FRAME)))
    algorithm = tcpr.value_algorithm(search, iterations=3)
    assert algorithm.description.endswith("(3 of 10 rounds)")
    assert algorithm.feature_names == tuple(FRAME)
    assert tcpr_value_algorithm(boost, {}) is None


@pytest.mark.parametrize("make", [lightgbm_model, xgboost_model])
@pytest.mark.parametrize("wrap", [make_pipeline, lambda model: VotingRegressor([("only", model)])])
def test_a_wrapped_booster_s_columns_are_matched_by_name(make, wrap):
    model = wrap(make()).fit(FRAME, Y)
    assert_array_equal(tcpr.value_algorithm(model)(FRAME.iloc[:, ::-1]), model.predict(FRAME))


def test_a_frozen_estimator_stands_for_the_one_inside():
    frozen = pytest.importorskip("sklearn.frozen")
    model = lightgbm_model("Classifier").fit(ARRAY, GOOD)
    assert_array_equal(tcpr.value_algorithm(frozen.FrozenEstimator(model))(ARRAY), margins(model, ARRAY))


def test_columns_that_a_transformer_drops_are_not_needed():
    encode = make_column_transformer((OneHotEncoder(), ["shop"]), ("passthrough", ["clicks"]))
    model = make_pipeline(encode, Ridge()).fit(LABELLED, LABELLED_Y)
    tcpr.check_adapter(model, LABELLED[["shop", "clicks"]], model.predict(LABELLED))


def test_a_text_pipeline_takes_a_list():
    texts = [f"{'good ' * grade} item {row % 7}x" for row, grade in enumerate(GRADES)]
    model = make_pipeline(TfidfVectorizer(), Ridge()).fit(texts, Y)
    tcpr.check_adapter(model, texts, model.predict(texts))


def test_a_home_made_estimator_need_not_look_fitted():
    class FirstColumn(BaseEstimator):
        def fit(self, X, y):
            return self

        def predict(self, X):
            return X[:, 0]

    assert_array_equal(tcpr.value_algorithm(FirstColumn())(ARRAY), ARRAY[:, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Ridge, "not fitted"),
        (lambda: make_pipeline(StandardScaler(), Ridge()), "not fitted"),
        (lambda: make_pipeline(StandardScaler(), Ridge().fit(ARRAY, Y)), "not fitted"),
        (lambda: GridSearchCV(Ridge(), {"alpha": [1]}, refit=False).fit(ARRAY, Y), "refit=True"),
        (lambda: LogisticRegression().fit(ARRAY, GRADES), "two-class"),
        (lambda: RandomForestClassifier(2, random_state=0).fit(ARRAY, ARRAY[:, :2] > 0.5), "two-class"),
        (lambda: Ridge().fit(ARRAY, ARRAY[:, :2]), r"shape \(400, 2\)"),
        (lambda: KMeans(2, n_init=1, random_state=0).fit(ARRAY), "clusters"),
        (lambda: StandardScaler().fit(ARRAY), "no adapter accepts"),
        (lambda: Ridge().fit(ARRAY[:, :3], Y), "4 column.* takes 3"),
    ],
)
def test_models_without_one_score_for_a_row_are_refused(build, message):
    model = build()
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.value_algorithm(model)(ARRAY)


def test_an_estimator_s_complaint_becomes_an_input_error():
    with pytest.raises(tcpr.InputError, match=r"Ridge cannot take these rows.*NaN"):
        tcpr.value_algorithm(Ridge().fit(ARRAY, Y))(GAPPY)


class ReversedPipeline(Pipeline):
    def predict(self, X):
        return -super().predict(X)


class ReversedSearch(GridSearchCV):
    def predict(self, X):
        return -super().predict(X)


class WithOffset(Ridge):
    def predict(self, X):
        return super().predict(X[list(self.feature_names_in_)]) + X["offset"]


class Probabilities(LogisticRegression):
    def predict(self, X):
        return self.predict_proba(X)[:, 0]


class Stricter(LogisticRegression):
    def predict(self, X):
        return self.decision_function(X) > 1


class FlippedProbabilities(LogisticRegression):
    def predict_proba(self, X):
        return super().predict_proba(X)[:, ::-1]


@pytest.mark.parametrize(
    "model", [ReversedPipeline([("ridge", Ridge())]), ReversedSearch(Ridge(), {"alpha": [1]}, cv=2)]
)
def test_a_wrapper_s_own_predict_is_not_bypassed(model):
    tcpr.check_adapter(model.fit(FRAME, Y), FRAME, model.predict(FRAME))


def test_an_override_sees_the_columns_that_training_did_not():
    model, X = WithOffset().fit(FRAME, Y), FRAME.assign(offset=QID)
    assert_array_equal(tcpr.value_algorithm(model)(X), model.predict(X))


def test_a_classifier_s_rewritten_methods_are_used_or_refused():
    flipped, stricter, soft = (
        kind().fit(FRAME, GOOD) for kind in (FlippedProbabilities, Stricter, Probabilities)
    )
    assert_array_equal(tcpr.value_algorithm(flipped)(FRAME), flipped.predict_proba(FRAME)[:, 1])
    assert_array_equal(tcpr.value_algorithm(stricter)(FRAME), stricter.decision_function(FRAME))
    with pytest.raises(tcpr.InputError, match=r"Pass model\.predict"):
        tcpr.value_algorithm(soft)(FRAME)
    assert_array_equal(tcpr.value_algorithm(soft.predict)(FRAME), soft.predict(FRAME))


def test_a_step_that_selects_columns_needs_only_those():
    select = FunctionTransformer(lambda frame: frame[["clicks", "age"]])
    model = make_pipeline(select, Ridge()).fit(FRAME.assign(label=Y), Y)
    for form in (model, model.predict):
        assert_array_equal(tcpr.value_algorithm(form)(FRAME), model.predict(FRAME))
        with refuses("missing_columns", missing=("age", "label")):
            tcpr.value_algorithm(form)(FRAME.drop(columns="age"))
        with pytest.raises(tcpr.InputError, match="NaN"):
            tcpr.value_algorithm(form)(FRAME.assign(age=np.nan))


def test_a_last_step_that_no_adapter_knows_goes_through_the_pipeline_s_predict():
    class Foreign:
        __sklearn_tags__ = getattr(Ridge(), "__sklearn_tags__", None)

        def fit(self, X, y):
            self.column_ = 1
            return self

        def predict(self, X):
            return X[:, self.column_]

    model = make_pipeline(StandardScaler(), Foreign()).fit(FRAME, Y)
    assert_array_equal(tcpr.value_algorithm(model)(FRAME.iloc[:, ::-1]), model.predict(FRAME))


@pytest.mark.parametrize(
    ("build", "X"),
    [
        (lambda: GaussianProcessRegressor(optimizer=None).fit(ARRAY[:9], Y[:9]), SPARSE),
        (lambda: make_pipeline(TfidfVectorizer(), Ridge()).fit(["good", "bad"], [1, 0]), ["good", None]),
    ],
)
def test_rows_of_the_wrong_kind_end_in_no_raw_exception(build, X):
    with pytest.raises(tcpr.InputError, match="cannot take these rows"):
        tcpr.value_algorithm(build())(X)


def test_an_override_behind_the_library_s_decorator_is_seen_and_nothing_else_is():
    class Decorated(Ridge):
        @available_if(lambda self: True)
        def predict(self, X):
            return -super().predict(X)

    assert tcpr.overridden_methods(Decorated(), "sklearn") == {"predict"}

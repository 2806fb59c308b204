"""Public names show their options, explain themselves, and are all that a new pickle names."""

import dataclasses
import doctest
import inspect
import io
import pickle
import re
import typing

import numpy as np
import pytest

import tcpr_dask
import tcpr_lightgbm
import tcpr_lightning
import tcpr_plugins as tcpr
import tcpr_pyterrier
import tcpr_xgboost
from tests.samples import released_objects

PACKAGES = (tcpr, tcpr_dask, tcpr_lightgbm, tcpr_lightning, tcpr_pyterrier, tcpr_xgboost)
PUBLIC = {
    f"{package.__name__}.{name}": value
    for package in PACKAGES
    for name in package.__all__
    if inspect.isclass(value := getattr(package, name)) or inspect.isfunction(value)
}
WITHOUT_EXAMPLE = {tcpr.InputError, tcpr.CalibrationWarning, tcpr.Pool}
DEFAULTS = dataclasses.asdict(tcpr.Options())
FOR_QUERIES = {
    name: DEFAULTS[name] for name in DEFAULTS.keys() - {"method", "envelope", "delta", "simulations"}
}
CALLS = {
    tcpr.rank_intervals: DEFAULTS,
    tcpr.from_scores: DEFAULTS,
    tcpr.from_counts: DEFAULTS,
    tcpr.calibrate_queries: FOR_QUERIES,
    tcpr.QueryCalibrator.from_scores: FOR_QUERIES,
    tcpr.DistillationCalibrator.audit: DEFAULTS | {"confidence": 0.95, "seed": None},
    tcpr.AuditTerms.parse: DEFAULTS,
    tcpr.Monitor: DEFAULTS,
    tcpr_lightgbm.RankIntervalCallback: DEFAULTS,
    tcpr_xgboost.RankIntervalCallback: DEFAULTS,
    tcpr_lightning.RankIntervalCallback: DEFAULTS,
    tcpr_dask.rank_intervals: DEFAULTS,
    tcpr_dask.audit: DEFAULTS | {"confidence": 0.95},
}


def label(call):
    return f"{call.__module__}.{call.__qualname__}"


def documented(call):
    section = re.search(r"^Args:(?:\n    .*)*", inspect.getdoc(call), re.MULTILINE)
    return set(re.findall(r"^    \**(\w+):", section[0] if section else "", re.MULTILINE))


@pytest.mark.parametrize("call", CALLS, ids=label)
def test_a_call_shows_and_describes_its_options(call):
    parameters = inspect.signature(call).parameters
    assert {name: parameters[name].default for name in CALLS[call]} == CALLS[call]
    assert parameters["ties"].kind is inspect.Parameter.KEYWORD_ONLY
    assert all(each.kind is not each.VAR_KEYWORD for each in parameters.values())
    assert all(each.annotation not in (typing.Any, "Any") for each in parameters.values())
    assert documented(call) == parameters.keys() - {"self"}


@pytest.mark.parametrize("call", [*CALLS, tcpr.Options, tcpr.Options.parse], ids=label)
def test_a_misspelt_option_is_named(call):
    with pytest.raises(tcpr.InputError, match=r"Unknown option 'alhpa'\. Did you mean 'alpha'"):
        call(alhpa=0.2)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_source_of_a_public_name_is_found(name):
    value = PUBLIC[name]
    assert re.search(rf"^(class|def) {value.__name__}\b", inspect.getsource(value), re.MULTILINE)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_class_is_pickled_by_its_public_name(protocol):
    for name, value in PUBLIC.items():
        if inspect.isclass(value):
            stored = pickle.dumps(value, protocol)
            assert pickle.loads(stored) is value
            assert re.findall(rb"tcpr_[a-z_.]+", stored) == [name.partition(".")[0].encode()]


def test_helpers_for_plugins_are_importable_but_not_offered():
    assert {"top_k", "RerankDepth"} <= set(dir(tcpr))
    assert set(dir(tcpr)).isdisjoint([*tcpr.plugin_api.__all__, "core"])
    assert {"from_counts", "hookimpl", "Rows"} <= set(tcpr.__all__) <= vars(tcpr).keys()


def test_options_are_checked_when_they_are_made():
    with pytest.raises(tcpr.InputError, match="alpha must lie strictly between 0 and 1"):
        tcpr.Options(alpha=5)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_a_function_describes_its_arguments_and_result(name):
    signature = inspect.signature(PUBLIC[name])
    assert documented(PUBLIC[name]) == signature.parameters.keys()
    if signature.return_annotation not in (None, "None") and "[None]" not in str(signature.return_annotation):
        assert re.search("^(Returns|Yields):", inspect.getdoc(PUBLIC[name]), re.MULTILINE)


@pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:.*LeafSpec")
@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if value not in WITHOUT_EXAMPLE])
def test_docstring_examples(name, tmp_path, monkeypatch):
    """Examples may assume `import numpy as np` and `import tcpr_plugins as tcpr`."""
    monkeypatch.chdir(tmp_path)
    runner, found = doctest.DocTestRunner(), doctest.DocTestFinder().find
    for test in found(PUBLIC[name], name, module=False, globs={"np": np, "tcpr": tcpr}):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


def private_names(value):
    """The classes and functions of ours that a pickle of `value` names, other than public ones."""
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in named if name.startswith("tcpr_")} - PUBLIC.keys()


@pytest.fixture
def objects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with tcpr.collected_warnings():
        made = released_objects.plain_objects()
    made["names"] = {name: value for name, value in made["names"].items() if value in PUBLIC.values()}
    return made


def test_new_pickles_name_only_public_classes_and_come_back_whole(objects):
    assert private_names(objects) == set()
    assert released_objects.observed(pickle.loads(pickle.dumps(objects))) == released_objects.observed(
        objects
    )


def test_unpickled_results_stay_read_only(objects):
    copy = pickle.loads(pickle.dumps(objects))
    intervals = [copy["rank_intervals"], copy["query_intervals"], copy["audit_by_query"]["small"].intervals]
    arrays = [getattr(each, name) for each in intervals for name in ("lower", "scores", "pool_size")]
    arrays += [copy["envelope"].lower, copy["rank_bounds"].upper, copy["monitor"].y_test]
    arrays += [copy["auditor"].sampled, copy["auditor"].unsampled]
    assert not any(array.flags.writeable for array in arrays)


def test_a_pickle_from_a_later_release_says_so(objects):
    version, content = objects["rank_intervals"].__getstate__()
    with pytest.raises(tcpr.InputError, match="Upgrade"):
        tcpr.RankIntervals.__new__(tcpr.RankIntervals).__setstate__((version + 1, content))

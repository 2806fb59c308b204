"""A module's fingerprint changes with all that decides its scores, and with nothing else."""

import collections
import copy
import enum
import types
import typing
import warnings

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import tcpr_plugins as tcpr
from tcpr_lightning import RankNet
from tcpr_plugins.plugins.identity import has_fingerprint, teacher_fingerprint
from tests.adapters.lightning.test_same_scores import Merging, Plain, seeded
from tests.adapters.lightning.trainers import fit, lightning_noise
from tests.training.data import POOL

X = POOL.X_test
SHIFT = 1.0


def digest(model, **options):
    return teacher_fingerprint(tcpr.value_algorithm(model, **options))


class Custom(nn.Module):
    column = 0

    def __init__(self):
        super().__init__()
        self.layer, self.act = seeded(lambda: nn.Linear(5, 2)), nn.LeakyReLU(0.1)
        self.settings, self.function, self.table = types.SimpleNamespace(scale=1.0), torch.tanh, torch.ones(5)
        self.register_buffer("offset", torch.zeros(5), persistent=False)

    def forward(self, x):
        return self.head(self.act(self.layer(x * self.table + self.offset)))

    def head(self, hidden):
        return self.function(hidden[:, self.column] * self.settings.scale + SHIFT)


CHANGES = {
    "weight": lambda module, _: module.layer.weight.data.mul_(2),
    "unsaved buffer": lambda module, _: module.offset.add_(1),
    "plain tensor": lambda module, _: module.table.add_(1),
    "layer": lambda module, _: setattr(module, "act", nn.Tanh()),
    "layer's setting": lambda module, _: setattr(module.act, "negative_slope", 0.5),
    "nested setting": lambda module, _: setattr(module.settings, "scale", -1.0),
    "function": lambda module, _: setattr(module, "function", torch.sin),
    "hook": lambda module, _: module.layer.register_forward_hook(lambda _, x, out: -out),
    "patched forward": lambda module, _: setattr(module.act, "forward", lambda x: -x),
    "class attribute": lambda _, patch: patch.setattr(Custom, "column", 1),
    "helper's code": lambda _, patch: patch.setattr(Custom, "head", lambda self, hidden: hidden[:, 1]),
    "global": lambda _, patch: patch.setitem(globals(), "SHIFT", 2.0),
    "library class": lambda _, patch: patch.setattr(nn.LeakyReLU, "forward", lambda self, x: -x),
}


@pytest.mark.parametrize("change", CHANGES)
def test_whatever_changes_the_scores_changes_the_fingerprint(change, monkeypatch):
    module = Custom()
    before, scores = digest(module), tcpr.value_algorithm(module)(X)
    assert before is not None
    assert before == digest(Custom())
    CHANGES[change](module, monkeypatch)
    assert not np.allclose(tcpr.value_algorithm(module)(X), scores)
    assert digest(module) not in (before, None)


def test_options_and_methods_count():
    def picking(column):
        return lambda module, batch: module.layer(batch)[:, column]

    module = Custom()
    found = [digest(module, score_fn=picking(column)) for column in (0, 1)]
    found += [digest(module), digest(module, batch_size=7), digest(module, feature_names=list("abcde"))]
    found += [digest(module.head), digest(module.forward)]
    assert None not in found
    assert len(set(found)) == len(found)
    assert digest(module, score_fn=picking(1)) == found[1]


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.attend = nn.GRU(1, 4, batch_first=True), nn.TransformerEncoderLayer(4, 1, 4)

    def forward(self, x):
        return self.attend(self.cell(x[..., None])[1])[0, :, 0]


STEADY = {
    "layers": lambda: nn.Sequential(nn.BatchNorm1d(5), nn.Dropout(), nn.Linear(5, 1)),
    "own train": Merging,
    "recurrent": Recurrent,
    "weight norm": lambda: nn.utils.weight_norm(nn.Linear(5, 1)),
    "quantised": lambda: torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(5, 1))),
    "lightning": Plain,
    "ranknet": lambda: RankNet(5, seed=None),
}


@pytest.mark.parametrize("kind", STEADY)
def test_it_is_the_same_after_predicting_and_in_either_mode(kind):
    with warnings.catch_warnings(action="ignore"):  # Torch is phasing some of these out.
        module, other = seeded(STEADY[kind]), seeded(STEADY[kind], seed=1)
        before = digest(module)
        tcpr.value_algorithm(module)(X)
        assert before is not None
        assert digest(module) == before == digest(module.eval())
        assert kind == "lightning" or digest(other) != before


@lightning_noise
def test_a_trained_module_is_known_again_from_its_weights_alone(monkeypatch):
    trained, loaded = Plain(), Plain()
    fit(trained, max_epochs=1)
    loaded.load_state_dict(trained.state_dict())
    before = digest(trained)
    monkeypatch.setattr(Plain, "configure_optimizers", lambda self: None)
    assert digest(loaded) == before != digest(Plain())


def test_there_is_none_for_what_cannot_be_read_whole(tmp_path):
    class Remembering(Custom):
        def forward(self, x):
            self.table[0] = x.mean()
            return super().forward(x)

    holding = Custom()
    holding.logger = object()  # Which scoring never reads.
    assert digest(holding) == digest(Custom())
    holding.function = object()
    assert digest(holding) is None
    assert digest(Remembering()) is None
    assert digest(nn.LazyLinear(1)) is None
    assert digest(Custom(), score_fn=lambda module, batch: module(batch) * np.load("scale.npy")) is None
    assert digest(Custom(), score_fn=lambda module, batch: module(batch) * len(tmp_path.read_text())) is None


def with_forward(body, base=Custom, **arguments):
    exec(f"def forward(self, x):\n    {body}", space := {"__name__": "user", "torch": torch})
    return type("Net", (base,), {"forward": space["forward"]})(**arguments)


def test_a_docstring_does_not_count_and_every_other_constant_does():
    body = "return torch.sum(self.layer(x)[:, None] * 2, dim=-1, keepdim=False)"
    edits = [f"{docstring}{body}" for docstring in ("", "'Scroe.'\n    ", "'''Score\n rows.'''\n    ")]
    assert len({digest(with_forward(edit)) for edit in edits}) == 1
    changes = [body, body.replace("* 2", "* 3"), body.replace("dim=-1, keepdim", "keepdim=-1, dim")]
    assert len({digest(with_forward(change)) for change in changes} - {None}) == 3
    assert digest(with_forward("'abc'; return self.layer(x) * len(self.forward.__doc__)")) is None


def test_a_layer_may_be_named_input_but_nobody_may_be_asked():
    module = with_forward("return self.input(x)")
    module.input = module.layer
    assert digest(module) is not None
    assert digest(with_forward("return x * float(input())")) is None


class Tuned(lightning.LightningModule):
    def __init__(self, scale=2.0, folder="a"):
        super().__init__()
        self.save_hyperparameters()


@pytest.mark.parametrize(
    ("use", "reads_all"),
    [
        ("self.hparams.scale", False),
        ("self.hparams['sc' + x.name]", True),
        ("self.hparams.get(x.name)", True),
        ("len(str(self.hparams))", True),
        ("(lambda scale, folder: scale)(**self.hparams)", True),
        ("(lambda scale: self.hparams[scale])(x.name)", True),
    ],
)
def test_a_hyperparameter_counts_if_scoring_may_read_it(use, reads_all):
    first, moved, scaled = (
        digest(with_forward(f"return x * {use}", Tuned, **changed))
        for changed in ({}, {"folder": "b"}, {"scale": -1.0})
    )
    assert None not in (first, moved, scaled)
    assert (first != scaled, first != moved) == (True, reads_all)


class Sizes(typing.NamedTuple):
    width: int = 4
    scale = property(lambda self: self.width**-0.5)


class Settings(dict):
    def __init__(self, scale):
        self.scale = scale


def test_a_container_of_the_user_s_is_more_than_its_items(monkeypatch):
    def with_settings(settings):
        module = Custom()
        module.settings = settings
        return digest(module)

    found = [with_settings(each) for each in (Sizes(), Sizes(9), Settings(1), Settings(-1))]
    assert found[0] == with_settings(Sizes())
    monkeypatch.setattr(Sizes, "scale", property(lambda self: -self.width))
    assert len({*found, with_settings(Sizes())} - {None}) == 5


class Mode(enum.Enum):
    PLAIN = 1

    @property
    def scale(self):
        return self.value


def test_an_enum_s_code_and_a_dict_s_default_count(monkeypatch):
    def with_settings(settings):
        module = Custom()
        module.settings = settings
        return digest(module)

    found = [with_settings(collections.defaultdict(default)) for default in (lambda: 1, lambda: -1)]
    found.append(with_settings(Mode.PLAIN))
    assert found[-1] == with_settings(Mode.PLAIN)
    monkeypatch.setattr(Mode, "scale", property(lambda self: -self.value))
    assert len({*found, with_settings(Mode.PLAIN)} - {None}) == 4


def test_the_former_fingerprint_follows_the_weights_too():
    algorithm = tcpr.value_algorithm(module := Custom())
    former = teacher_fingerprint(tcpr.ValueAlgorithm(len, fingerprint=algorithm.former_fingerprint))
    assert former != digest(module)
    assert has_fingerprint(algorithm, former)
    module.layer.bias.data += 1
    assert not has_fingerprint(algorithm, former)


class Counting(Custom):
    rows = 0

    def forward(self, x):
        self.rows += len(x)
        return super().forward(x)


@pytest.mark.parametrize("kind", [Custom, Counting])
def test_a_cache_serves_the_same_teacher_and_refuses_other_weights(kind, tmp_path):
    def scores(teacher):
        return tcpr.DistillationCalibrator(teacher, X, 50, cache=tmp_path, progress=False).teacher_scores

    teacher, sizes = kind(), []
    teacher.register_forward_hook(lambda _, x, out: sizes.append(len(out)))
    first = scores(teacher)
    with tcpr.collected_warnings() as advice:
        np.testing.assert_array_equal(scores(teacher), first)
    assert not advice
    assert sum(sizes) == 50
    other = copy.deepcopy(teacher)
    other.layer.bias.data += 1
    with pytest.raises(tcpr.InputError, match="another teacher"):
        scores(other)

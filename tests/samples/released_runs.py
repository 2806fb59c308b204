"""Teachers and a training run, for what a release stores about them.

`runs_v2/` holds the caches and the Lightning checkpoint that release 0.2.0 wrote. To add those of a later
release, run this file on that release with the name of a new folder. Do not edit the teachers: their code and
weights are part of the fingerprints in those caches.
"""

import json
import sys
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import lightning
import numpy as np
import torch
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

import tcpr_lightning
import tcpr_plugins as tcpr

_RNG = np.random.RandomState(0)  # The legacy generator's stream is frozen.
X = _RNG.normal(size=(400, 3)).astype(np.float32)
Y = X[:, 0] + 0.3 * X[:, 1] * X[:, 2]
WORDS = ["red", "green", "blue", "cat", "dog", "fish"]
PAIRS = [(" ".join(_RNG.choice(WORDS, 2)), " ".join(_RNG.choice(WORDS, 6))) for _ in range(400)]
STUDENT = X[:, 0].astype(np.float64)


class Gated(torch.nn.Module):
    """A module with code of its own."""

    def __init__(self):
        super().__init__()
        self.value, self.gate = torch.nn.Linear(3, 1), torch.nn.Linear(3, 1)

    def forward(self, rows):
        """Return a score for each row."""
        return (self.value(rows) * torch.sigmoid(self.gate(rows))).squeeze(-1)


def with_fixed_weights(module):
    stream = np.random.RandomState(1)
    with torch.no_grad():
        for _, weights in sorted(module.named_parameters()):
            weights.copy_(torch.tensor(stream.normal(0, 0.3, tuple(weights.shape))))
    return module


def stock_module(folder):
    layers = torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
    return with_fixed_weights(torch.nn.Sequential(*layers)), X


def own_module(folder):
    return with_fixed_weights(Gated()), X


def ranknet(folder):
    return with_fixed_weights(tcpr_lightning.RankNet(3, hidden=(4,))), X


def pipeline(folder):
    fitted = make_pipeline(Normalizer(), Ridge()).fit(X.astype(np.float64), Y)
    fitted[-1].coef_, fitted[-1].intercept_ = np.array([1.0, 0.25, -0.5]), np.float64(0.5)
    return fitted, X


def cross_encoder(folder):
    import transformers
    from sentence_transformers import CrossEncoder

    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    (folder / "vocab.txt").write_text("\n".join(tokens))
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=len(tokens), max_position_embeddings=16, num_labels=1, **sizes
    )
    with_fixed_weights(transformers.BertForSequenceClassification(config)).save_pretrained(folder)
    transformers.BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    return CrossEncoder(str(folder), device="cpu", local_files_only=True), PAIRS


#: Each teacher, and what its fingerprint depends on beside this project.
TEACHERS = {
    stock_module: ["torch"],
    own_module: ["torch", "python"],
    ranknet: ["torch", "lightning", "python"],
    pipeline: ["scikit-learn"],
    cross_encoder: ["torch", "transformers", "sentence-transformers"],
}


def installed(name):
    return "{}.{}".format(*sys.version_info) if name == "python" else version(name).partition("+")[0]


def search(teacher, pool, cache):
    return tcpr.top_k(teacher, STUDENT, pool, k=100, cache=cache, progress=False)


def audit(teacher, pool, cache):
    auditor = tcpr.DistillationCalibrator(teacher, pool, 100, cache=cache, progress=False)
    return auditor.audit({"small": STUDENT}, tolerance=0.2)


def train(epochs, checkpoint=None):
    """Train with one callback on given rows and one on the trainer's own. Return the trainer and both."""
    callbacks = [
        tcpr_lightning.RankIntervalCallback(X[:200], Y[:200], X[200:300], Y[200:300]),
        tcpr_lightning.RankIntervalCallback(prefix="own", alpha=0.2),
    ]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        callbacks=list(callbacks), max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **quiet
    )
    batches = torch.utils.data.DataLoader(list(zip(X, Y, strict=True)), 100)
    trainer.fit(ranknet(None)[0], batches, batches, ckpt_path=checkpoint)
    return trainer, callbacks


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    warnings.simplefilter("ignore")
    seen = {"versions": {name: installed(name) for names in TEACHERS.values() for name in names}}
    for make in TEACHERS:
        with tempfile.TemporaryDirectory() as scratch:
            arguments = (*make(Path(scratch)), target / f"{make.__name__}.sqlite")
            audit(*arguments)
            seen[make.__name__] = search(*arguments).rows.tolist()
    finished, reporters = train(2)
    finished.save_checkpoint(target / "lightning.ckpt")
    seen["histories"] = [reporter.history for reporter in reporters]
    (target / "observed.json").write_text(json.dumps(seen) + "\n")

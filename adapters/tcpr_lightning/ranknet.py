"""RankNet: a small network trained on pairs of items."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import tcpr_plugins as tcpr
from tcpr_lightning.bases import LightningModule
from tcpr_lightning.batch.tensors import as_array


@tcpr.publish("tcpr_lightning")
class RankNet(LightningModule):
    """A ReLU network that scores each row, trained with the pairwise logistic loss.

    Batches are `(X, y)` or `(X, y, qid)`, where a higher label is better. Two rows of a batch form a pair
    if their labels differ and they share a query. The mean loss is logged as `train_loss`, `val_loss` and
    `test_loss`. A batch with no pair changes no weight.

    Args:
        n_features: The number of input columns.
        hidden: The width of each hidden layer. Empty gives a linear model.
        lr: Adam's learning rate.
        max_pairs: A batch with more pairs is represented by a random sample of this many. The default
            keeps every pair of 2,048 rows.
        seed: For the initial weights and that sample. None takes the weights from torch's global generator.

    >>> import tcpr_lightning, torch
    >>> tcpr_lightning.RankNet(n_features=3)(torch.ones(5, 3)).shape
    torch.Size([5])
    """

    def __init__(
        self,
        n_features: int,
        hidden: Sequence[int] = (10, 10, 10, 10, 10),
        lr: float = 1e-3,
        *,
        max_pairs: int = 2**21,
        seed: int | None = 0,
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Iterable):
            raise tcpr.InputError(f"hidden must list the layers' widths, like (10, 10), not {hidden!r}.")
        if not isinstance(lr, int | float | np.number) or not 0 <= lr < math.inf:
            raise tcpr.InputError(f"lr must be a finite number that is not negative, not {lr!r}.")
        # Rebound, because save_hyperparameters reads them from this frame, and a NumPy number would make
        # the checkpoint unloadable.
        n_features = tcpr.check_integer("n_features", n_features)
        hidden = tuple(tcpr.check_integer("Each of hidden", width) for width in hidden)
        lr = float(lr)
        max_pairs = tcpr.check_integer("max_pairs", max_pairs)
        seed = None if seed is None else tcpr.check_integer("seed", seed, minimum=0)
        self.save_hyperparameters()
        self.n_features, self.lr, self.max_pairs, self.seed = n_features, lr, max_pairs, seed
        self.layers = _network((n_features, *hidden, 1), seed)

    def forward(self, X: Tensor) -> Tensor:
        """Return one score for each row. Higher is better."""
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            X = self._checked(X)
        scores: Tensor = self.layers(X)
        return scores.squeeze(-1)

    def training_step(self, batch: Sequence[Any], batch_idx: int = 0) -> Tensor:
        return self._step(batch, "train_loss")

    def validation_step(self, batch: Sequence[Any], batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "val_loss")

    def test_step(self, batch: Sequence[Any], batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "test_loss")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        scores: Tensor = self(batch if isinstance(batch, Tensor) else batch[0])
        return scores

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.lr)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # After a batch with no pair, Adam's momentum would still move the weights. It skips absent gradients.
        if not any(weight.grad is not None and weight.grad.any() for weight in self.parameters()):
            self.zero_grad(set_to_none=True)

    def _checked(self, X: Tensor) -> Tensor:
        if X.shape[-1] != self.n_features:
            raise tcpr.InputError(
                f"X has shape {tuple(X.shape)}, but this RankNet takes rows of {self.n_features} features. "
                "Pass the columns that it was built for."
            )
        return X.to(next(self.parameters()).dtype)

    def _step(self, batch: Sequence[Any], name: str) -> Tensor:
        if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
            raise tcpr.InputError("batch must be (X, y) or (X, y, qid). Use a TensorDataset of those.")
        loss, pairs = self._loss(self(batch[0]), *batch[1:])
        if self._trainer is not None:
            self.log(
                name,
                loss,
                on_step=False,
                on_epoch=True,
                prog_bar=True,
                batch_size=max(pairs, 1),
                sync_dist=True,
            )
        return loss

    def _loss(self, scores: Tensor, y: Any, qid: Any = None) -> tuple[Tensor, int]:
        """Return the mean of log(1 + exp(worse - better)) over the pairs, and their number."""
        labels = _per_row("y", y, scores)
        queries = np.zeros(labels.size, np.int8) if qid is None else _per_row("qid", qid, scores)
        if labels.dtype.kind not in "biuf" or np.isnan(labels).any():
            raise tcpr.InputError("y must hold numbers, and no NaN. Fix or drop those rows.")
        seed = (self.seed or 0) + (self.global_step if self.training else 0)
        *rows, pairs = ordered_pairs(labels, queries, self.max_pairs, seed)
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        # Unlike scores[rows], index_select adds up its gradient in a fixed order on any number of threads.
        better, worse = (scores.index_select(0, torch.as_tensor(at, device=scores.device)) for at in rows)
        # With no pair this is a zero that still depends on every weight, as DDP requires.
        return nn.functional.softplus(worse - better).sum() / max(len(better), 1), pairs


def ordered_pairs(
    labels: NDArray[Any], queries: NDArray[Any], max_pairs: int, seed: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], int]:
    """Return the rows (better, worse) of the pairs with one query and unequal labels, and how many exist.

    Pairs are numbered, not laid out in a square, so memory is O(rows + max_pairs). Beyond `max_pairs`, one
    is drawn from each of `max_pairs` equal runs of numbers, which keeps a mean over pairs unbiased.
    """
    order = np.lexsort((labels, queries))
    new_query = _starts_run(queries[order])
    query_start = _run_start(new_query)
    # In this order, a row beats exactly the rows from its query's start up to its own label's start.
    beaten = _run_start(new_query | _starts_run(labels[order])) - query_start
    ends = np.cumsum(beaten)
    total = int(beaten.sum())
    if total <= max_pairs:
        numbers = np.arange(total)
        better = np.repeat(np.arange(order.size), beaten)
    else:
        spots = np.arange(max_pairs) + np.random.default_rng(seed).random(max_pairs)
        numbers = np.minimum((spots * (total / max_pairs)).astype(np.int64), total - 1)
        better = np.searchsorted(ends, numbers, side="right")
    worse = numbers + (query_start - (ends - beaten))[better]
    return order[better], order[worse], total


def _starts_run(values: NDArray[Any]) -> NDArray[np.bool_]:
    starts = np.ones(values.size, dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def _run_start(starts: NDArray[np.bool_]) -> NDArray[np.int64]:
    return np.maximum.accumulate(np.where(starts, np.arange(starts.size), 0))


def _per_row(name: str, values: Any, scores: Tensor) -> np.ndarray[Any, Any]:
    array = as_array(values)
    if scores.ndim != 1 or array.shape not in ((len(scores),), (len(scores), 1)):
        raise tcpr.InputError(
            f"{name} has shape {array.shape} for scores of shape {tuple(scores.shape)}. "
            f"A batch needs a 2-D X and one {name} for each of its rows."
        )
    return array.reshape(-1)


def _network(widths: Sequence[int], seed: int | None) -> nn.Sequential:
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layer = nn.Linear(inputs, outputs, device="meta").to_empty(device="cpu")
        # Torch's default distribution, but seeded. He initialisation learns far more slowly here.
        for weight in layer.parameters():
            nn.init.uniform_(weight, -(inputs**-0.5), inputs**-0.5, generator=generator)
        layers += [layer, nn.ReLU()]
    return nn.Sequential(*layers[:-1])

"""Calibration and test rows from the trainer's own loaders."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_lightning.batch.labels import LABEL_NAMES, BatchFormat
from tcpr_lightning.model.batch_hooks import Route, has_own_step
from tcpr_lightning.model.reading import Reading
from tcpr_lightning.model.scoring import Scorer
from tcpr_lightning.trainer.find_loaders import Loader

# Grades and weights take fewer values than this, and queries enough to calibrate on take more.
_FEW = 10


@dataclass(frozen=True)
class Side:
    """The calibration rows or the test rows, and their positions among their loader's."""

    positions: NDArray[np.intp]
    labels: NDArray[Any] | None
    qid: NDArray[Any] | None
    scores: NDArray[Any] | None

    @classmethod
    def of(cls, found: Reading, chosen: NDArray[np.bool_] | None = None) -> "Side":
        positions = np.arange(found.rows) if chosen is None else np.flatnonzero(chosen)
        columns = (found.labels, found.qid, found.scores)
        return cls(positions, *(None if values is None else values[positions] for values in columns))

    def __str__(self) -> str:
        queries = "" if self.qid is None else f" in {np.unique(self.qid).size:,} queries"
        return f"{self.positions.size:,} rows{queries}"


@dataclass(frozen=True)
class OwnData:
    """Both sides, with a sentence on where they came from.

    Attributes:
        new_queries: True if they are known to share no query, whatever their ids.
    """

    cal: Side
    test: Side
    origin: tcpr.Message
    new_queries: bool | None = None

    @property
    def shares_queries(self) -> bool:
        """Whether some query id is on both sides."""
        ours, theirs = self.cal.qid, self.test.qid
        return ours is not None and theirs is not None and not set(ours.tolist()).isdisjoint(theirs.tolist())


def read_own_data(
    loaders: list[Loader],
    scorer: Scorer,
    route: Route,
    batch_format: BatchFormat,
    seed: int,
    scored: int | None,
) -> OwnData:
    """Calibrate on the first loader and test the second; or split the first, if there is no other.

    `scored` is how many batches of each to score, None being all.
    """

    def read(loader: Loader, batch_format: BatchFormat) -> Reading:
        found = scorer.reading(loader.name, replace(route, dataloader_idx=loader.number), batch_format)
        for number, batch in enumerate(loader.batches()):
            found.call = None if number == scored else found.call
            found.add(batch)
        found.finish()
        if not found.rows:
            raise tcpr.InputError(f"{loader.name.capitalize()} has no rows. Give it some.")
        return found

    first, second = read(loaders[0], batch_format).drop_unlikely_ids(), None
    _check_labels(
        loaders[0].name, first, by_forward=scorer.score_fn is None and not has_own_step(route.module)
    )
    _drop_weights_as_ids(loaders[0].name, first)
    if len(loaders) > 1:
        like_first = first.batch_format
        if first.qid is None and isinstance(first.keys["label"], int):
            like_first = replace(like_first, qid_key=False)  # Ids by their place alone are a guess.
        second = read(loaders[1], like_first)
    if second is None or _same_rows(first, second):
        why = "With no other loader" if second is None else "As the test loader has the same rows"
        return _split(first, loaders[0].name, why, seed)
    if (first.qid is None) != (second.qid is None):
        having, lacking = (loaders[at].name for at in ((0, 1) if second.qid is None else (1, 0)))
        raise tcpr.InputError(
            f"The batches of {having} have query ids, and those of {lacking} have none in the same place. "
            "Give both the same parts, or pass qid_key=False to rank all rows as one list."
        )
    cal, test = Side.of(first), Side.of(second)
    unlabelled = ", unlabelled" if test.labels is None else ""
    origin = f"It calibrates on {loaders[0].name} ({cal}) and tests {loaders[1].name} ({test}{unlabelled})."
    numbered = first.qid is not None and first.keys["qid"] is None
    return OwnData(
        cal, test, tcpr.Message(f"{origin} {_found_in(first)}", "both"), True if numbered else None
    )


def _check_labels(name: str, found: Reading, *, by_forward: bool) -> None:
    key, batch_format = found.keys["label"], found.batch_format
    if found.labels is None:
        asked = batch_format.label_key
        sought = f"label_key={asked!r}" if asked is not None else f"a name such as {LABEL_NAMES[1]!r}"
        raise tcpr.InputError(
            f"RankIntervalCallback finds no label for each row under {sought} in {name}, whose batches have "
            f"{found.parts}. Name them with label_key: a key, an attribute or a position."
        )
    if by_forward and key in batch_format.inputs:
        raise tcpr.InputError(
            f"The labels of {name} are part {key} of its batches, which the module would be given as an "
            "input. Pass a score_fn(module, batch) that gives it the right parts, or write a predict_step."
        )
    if batch_format.label_key is not None or not isinstance(key, int):
        return
    rivals = {at for each in found.batches for at in each[0].rivals} - set(
        batch_format.inputs if by_forward else ()
    )
    whole = found.labels.dtype.kind != "f" or (found.labels == np.round(found.labels)).all()
    if (
        found.qid is not None
        and isinstance(found.keys["qid"], int)
        and _more_like_ids(found.labels, found.qid)
    ):
        rivals.add(found.keys["qid"])
    if whole and rivals:
        raise tcpr.InputError(
            f"The labels of {name} may be part {key} or part {min(rivals)} of its batches. Say which with "
            f"label_key={key} or label_key={min(rivals)}, and name any query ids with qid_key."
        )


def _more_like_ids(labels: NDArray[Any], qid: NDArray[Any]) -> bool:
    """Tell whether the labels look like query ids and the ids like grades, as in (X, qid, y)."""
    many_labels = np.unique(labels).size > max(_FEW, np.unique(qid).size) and labels.dtype.kind != "f"
    return qid.dtype.kind in "iuf" and not _in_runs(qid) and (_in_runs(labels) or many_labels)


def _drop_weights_as_ids(name: str, found: Reading) -> None:
    """Drop ids that were found by their place alone, if they are a few scattered numbers as weights are."""
    key, qid = found.keys["qid"], found.qid
    guessed = isinstance(key, int) and found.batch_format.qid_key is None
    if qid is None or not guessed or qid.dtype.kind not in "iuf":
        return
    if _in_runs(qid) or np.unique(qid).size >= _FEW:
        return
    tcpr.warn(
        f"Part {key} of the batches of {name} holds a few scattered numbers, which are not taken for query "
        f"ids, so all rows are ranked as one list. If they are, pass qid_key={key}; qid_key=False "
        "silences this.",
        "weights_or_ids",
    )
    found.qid = found.keys["qid"] = None


def _in_runs(values: NDArray[Any]) -> bool:
    return bool(np.count_nonzero(values[1:] != values[:-1]) + 1 == np.unique(values).size)


def _same_rows(first: Reading, second: Reading) -> bool:
    if first.rows != second.rows or first.labels is None or second.labels is None:
        return first.rows == second.rows and first.start[:1] == second.start[:1]
    if not np.array_equal(first.labels, second.labels):
        return False
    # The two may be cut into batches of different sizes.
    shorter, longer = sorted((first.start[0], second.start[0]), key=len)
    return bool(longer.startswith(shorter))


def _split(found: Reading, name: str, why: str, seed: int) -> OwnData:
    """Give a random half of the rows, or of the queries, to each side."""
    units = np.arange(found.rows) if found.qid is None else np.unique(found.qid, return_inverse=True)[1]
    count, unit = int(units.max()) + 1, "rows" if found.qid is None else "queries"
    if count < 2:
        raise tcpr.InputError(
            f"{why}, {name} is split in two, but it has too few {unit}. Give it more"
            + ("." if found.qid is None else ", or pass qid_key=False to rank its rows as one list.")
        )
    calibrates = np.isin(units, tcpr.sample_positions(count, (count + 1) // 2, seed))
    cal, test = Side.of(found, calibrates), Side.of(found, ~calibrates)
    by = "" if found.qid is None else ", by whole queries"
    origin = f"{why}, it splits {name} at random{by}: {cal} calibrate, and {test} are tested."
    return OwnData(cal, test, tcpr.Message(f"{origin} {_found_in(found)}", "split"), bool(by) or None)


def _found_in(found: Reading) -> str:
    labels, key = f"Labels are part {found.keys['label']!r} of a batch", found.keys["qid"]
    if key is not None:
        return f"{labels} and query ids part {key!r}; ranks are within a query."
    if found.qid is not None:
        return f"{labels}; ranks are within each of its lists."
    return f"{labels}; with no query ids, all rows are ranked as one list."

"""Calibration and test rows from what was read of the trainer's own loaders."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_lightning.batch.labels import LABEL_NAMES
from tcpr_lightning.model.reading import Reading
from tcpr_lightning.sides import Side

# Grades and weights take fewer values than this, and queries enough to calibrate on take more.
_FEW = 10


def sides_of(first: Reading, second: Reading | None, seed: int) -> tuple[Side, Side, tcpr.Message]:
    """Calibrate on the first and test the second, or else split the first. Also say which, in a sentence."""
    _drop_weights_as_ids(first)
    if second and first.qid is None and isinstance(first.keys["label"], int):
        second.qid = None  # Ids by their place alone are a guess.
    cal, key = Side(np.arange(first.rows), first.labels, first.qid, first.scores), first.keys["qid"]
    found_in = f"Labels are part {first.keys['label']!r} of a batch" + (
        f" and query ids part {key!r}; ranks are within a query."
        if key is not None
        else "; with no query ids, all rows are ranked as one list."
        if first.qid is None
        else "; ranks are within each of its lists."
    )
    if second is None or same_rows(first, second):
        why = "With no other loader" if second is None else "As the test loader has the same rows"
        with tcpr.blaming(f"{first.name}, which is split in two (qid_key=False would make it one list)"):
            cal, test = cal.halves(seed)
        by = "" if first.qid is None else ", by whole queries"
        origin = f"{why}, it splits {first.name} at random{by}: {cal} calibrate, and {test} are tested."
        return cal, test, tcpr.Message(f"{origin} {found_in}", "split")
    if (first.qid is None) != (second.qid is None):
        having, lacking = (first.name, second.name) if second.qid is None else (second.name, first.name)
        raise tcpr.InputError(
            f"The batches of {having} have query ids, and those of {lacking} have none in the same place. "
            "Give both the same parts, or pass qid_key=False to rank all rows as one list."
        )
    test = Side(np.arange(second.rows), second.labels, second.qid, second.scores)
    unlabelled = ", unlabelled" if test.labels is None else ""
    origin = f"It calibrates on {first.name} ({cal}) and tests {second.name} ({test}{unlabelled})."
    return cal, test, tcpr.Message(f"{origin} {found_in}", "both")


def check_labels(found: Reading, *, by_forward: bool) -> None:
    """Refuse batches whose labels are missing, are an input of the module's, or could be another part."""
    name, key, batch_format = found.name, found.drop_unlikely_ids().keys["label"], found.batch_format
    if found.labels is None:
        asked = batch_format.label_key
        sought = f"label_key={asked!r}" if asked is not None else f"a name such as {LABEL_NAMES[1]!r}"
        raise tcpr.InputError(
            f"RankIntervalCallback cannot find the labels under {sought} in {name}, whose batches have "
            f"{found.parts}. Name them with label_key: a key, an attribute or a position."
        )
    if by_forward and key in batch_format.inputs:
        raise tcpr.InputError(
            f"The labels of {name} are part {key} of its batches, but the module would get that part as "
            "an input. Pass a score_fn(module, batch) that picks the right inputs, or write a predict_step."
        )
    if batch_format.label_key is not None or not isinstance(key, int):
        return
    inputs = batch_format.inputs if by_forward else ()
    other_labels = {at for each in found.batches for at in each[0].other_labels if at not in inputs}
    whole = found.labels.dtype.kind != "f" or (found.labels == np.round(found.labels)).all()
    if isinstance(found.keys["qid"], int) and _more_like_ids(found.labels, found.qid):
        other_labels.add(found.keys["qid"])
    if whole and (other := min(other_labels, default=None)) is not None:
        raise tcpr.InputError(
            f"The labels of {name} may be part {key} or part {other} of its batches. Say which with "
            f"label_key={key} or label_key={other}, and name any query ids with qid_key."
        )


def _more_like_ids(labels: NDArray[Any], qid: NDArray[Any]) -> bool:
    """Tell whether the labels look like query ids and the ids like grades, as in (X, qid, y)."""
    many_labels = np.unique(labels).size > max(_FEW, np.unique(qid).size) and labels.dtype.kind != "f"
    return qid.dtype.kind in "iuf" and not _in_runs(qid) and (_in_runs(labels) or many_labels)


def _drop_weights_as_ids(found: Reading) -> None:
    """Drop ids that were found by their place alone, if they are a few scattered numbers as weights are."""
    key, qid = found.keys["qid"], found.qid
    guessed = isinstance(key, int) and found.batch_format.qid_key is None
    if qid is None or not guessed or qid.dtype.kind not in "iuf":
        return
    if _in_runs(qid) or np.unique(qid).size >= _FEW:
        return
    tcpr.warn(
        f"Part {key} of the batches of {found.name} looks more like weights than query ids, so all rows "
        f"are ranked as one list. If it holds query ids, pass qid_key={key}. Otherwise pass qid_key=False "
        "to silence this.",
        "weights_or_ids",
    )
    found.qid = found.keys["qid"] = None


def _in_runs(values: NDArray[Any]) -> bool:
    return bool(np.count_nonzero(values[1:] != values[:-1]) + 1 == np.unique(values).size)


def same_rows(first: Reading, second: Reading) -> bool:
    """Users and labels may be the same for other items, so every part of a batch counts, or the scores."""
    if first.rows != second.rows:
        return False
    labelled = first.labels is not None and second.labels is not None
    if labelled and not np.array_equal(np.sort(first.labels), np.sort(second.labels)):
        return False
    # The two may be cut into batches of different sizes, and one may be shuffled.
    starts = [sorted(pair, key=len) for pair in zip(first.start, second.start, strict=False)]
    if starts and all(longer.startswith(shorter) for shorter, longer in starts):
        return True
    if first.scores is None or second.scores is None:
        return False
    ours, theirs = np.sort(first.scores).astype(float), np.sort(second.scores).astype(float)
    return bool(np.abs(ours - theirs).max() < 1e-6 * np.ptp(ours))

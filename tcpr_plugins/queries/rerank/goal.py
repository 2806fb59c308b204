"""What a depth is asked to keep: a share of some targets, or a metric."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from tcpr_plugins.base.checks import check_level
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.base.signatures import keywords_for
from tcpr_plugins.core.queries.metrics import KINDS, Metric
from tcpr_plugins.options import Options, warn_if_loose
from tcpr_plugins.queries.targets import check_relevant, check_targets

USUAL_RECALL, USUAL_LOSS, USUAL_CONFIDENCE = 0.9, 0.02, 0.9
_NAME = re.compile(r"([a-z]+)(?:\(rel=(\d+)\))?@([1-9]\d{0,8})", re.IGNORECASE)
_KINDS = {kind.lower(): kind for kind in KINDS} | {"mrr": "RR", "precision": "P", "recall": "R"}


class Goal(NamedTuple):
    """The checked arguments of `rerank_depth`: `recall`, or else `metric` and `max_loss`."""

    k: int | None
    relevant: float | None
    recall: float | None
    options: Options
    metric: str | None = None
    max_loss: float | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Check the arguments by name, before any costly scoring."""
        if given["metric"] is None:
            if given["max_loss"] is not None:
                raise InputError(
                    f"{option('max_loss')} needs a metric. Pass one, as in {option('metric', 'nDCG@10')}."
                )
            options = Options(**keywords_for(Options, given))
            return cls(
                *check_goal(given["k"], given["relevant"], given["recall"], options.confidence), options
            )
        metric = parse_metric(given["metric"], given["relevant"])
        for name, usual, reason in (
            ("k", (None, metric.k), "the cutoff is part of the metric's name"),
            ("recall", (USUAL_RECALL, None), f"{option('max_loss')} says how much may be lost"),
            ("ties", ("model",), "the order of equal grades does not affect it"),
            ("y_is_rank", (False,), "it needs grades, where higher is better"),
        ):
            if given[name] not in usual:
                raise InputError(f"{option(name)} does not apply to a metric: {reason}. Leave it out.")
        confidence = USUAL_CONFIDENCE if given["confidence"] is None else given["confidence"]
        options = Options(confidence=confidence, seed=given["seed"])
        warn_if_loose(confidence=options.confidence)
        max_loss = check_level("max_loss", USUAL_LOSS if given["max_loss"] is None else given["max_loss"])
        return cls(metric.k, metric.relevant, None, options, str(metric), max_loss)

    def check_reranker(self, *, given: bool, name: str = "reranker") -> None:
        """Refuse a metric without the reranker's scores, and those scores without a metric."""
        if self.metric is not None and not given:
            raise InputError(
                f"A depth for {self.metric} needs the expensive model's scores as well as the grades. Pass "
                f"{name}.",
                code="no_reranker",
            )
        if self.metric is None and given:
            raise InputError(
                f"{name} is only used with a metric, such as {option('metric', 'nDCG@10')}. To keep the "
                "reranker's own top k instead, pass its scores as the labels.",
                code="no_metric",
            )


def check_goal(
    k: int | None, relevant: float | None, recall: float, confidence: float | None
) -> tuple[int | None, float | None, float]:
    """Check what a depth for recall is asked for. Return `k`, `relevant` and `recall`."""
    goal = *check_targets(k, relevant), check_level("recall", recall)
    warn_if_loose(confidence=confidence)
    return goal


def parse_metric(name: object, relevant: object) -> Metric:
    """Read a metric as ir_measures writes it, which is also the text of its objects."""
    found = _NAME.fullmatch(str(name).replace(" ", ""))
    if found is None or found[1].lower() not in _KINDS:
        raise InputError(
            f"{option('metric')} must be one of {', '.join(f'{kind}@k' for kind in KINDS)}, with a cutoff "
            f"as in 'nDCG@10', not {str(name)!r}.",
            code="unknown_metric",
        )
    kind, least = _KINDS[found[1].lower()], check_relevant(relevant)
    if found[2] and least not in (None, float(found[2])):
        raise InputError(f"The metric {name} and {option('relevant', relevant)} disagree. Leave one out.")
    least = float(found[2]) if found[2] else least
    if kind != "nDCG":
        return Metric(kind, int(found[3]), 1.0 if least is None else least)
    if least is not None:
        text = (
            f"{option('relevant')} has no effect on nDCG, which uses the grades as gains, as trec_eval does."
        )
        warn(text, "unused_relevant")
    return Metric(kind, int(found[3]), None)

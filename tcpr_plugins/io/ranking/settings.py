"""What a user may say about runs, in Python or in flags."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from tcpr_plugins.base.checks import check_choice
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.io.ranking.listing import LAYOUTS

_ROLES = ("run", "against", "reranked")


@dataclass(frozen=True)
class RunSettings:
    """The checked options of `read_trec`."""

    lower_is_better: Collection[str]
    layout: Mapping[str, str]
    drop_self: bool | None
    repeats: str
    empty_queries: str

    @classmethod
    def parse(
        cls,
        given: Collection[str],
        lower_is_better: Any,
        layout: Any,
        drop_self: Any,
        repeats: Any,
        empty_queries: Any,
    ) -> Self:
        """Check the options, and warn of any that is about an input which is not `given`."""
        lower = [lower_is_better] if isinstance(lower_is_better, str) else lower_is_better
        if not isinstance(lower, Collection | None) or isinstance(lower, Mapping):
            raise InputError(f"lower_is_better must name one or more of {_ROLES}, not {lower_is_better!r}.")
        if not isinstance(layout, Mapping | None):
            raise InputError(f"layout must be a dict such as {{'against': 'qrels'}}, not {layout!r}.")
        if not isinstance(drop_self, bool | None):
            raise InputError(f"drop_self must be True, False or None, not {drop_self!r}.")
        self = cls(
            () if lower is None else tuple(lower),
            {role: check_choice(option("layout"), kind, LAYOUTS) for role, kind in (layout or {}).items()},
            drop_self,
            check_choice(option("repeats"), repeats, ("raise", "best")),
            check_choice(option("empty_queries"), empty_queries, ("skip", "miss")),
        )
        needs = {"lower_is_better": self.lower_is_better, "layout": self.layout}
        for name, roles in (needs | {"empty_queries": ["against"] * (empty_queries == "miss")}).items():
            for role in roles:
                if check_choice(f"input in {option(name)}:", role, _ROLES) not in given:
                    cause = (
                        f"{option(name)} refers to {option(role)}, which was not given, so it had no effect."
                    )
                    warn(cause, "idle_option", options=[option(name)])
        return self

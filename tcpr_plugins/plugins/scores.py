"""Error measures by name."""

from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.core.scores import ConformityScore
from tcpr_plugins.plugins.builtin import SCORES
from tcpr_plugins.plugins.registry import plugin_manager


def conformity_score(name: str) -> ConformityScore:
    """Ask the plugins for the score called `name`."""
    score = plugin_manager().hook.tcpr_conformity_score(name=name)
    if score is None:
        raise unknown_name("score", name, SCORES)
    if not isinstance(score, ConformityScore):
        raise InputError(
            f"score: the plugin behind {name!r} returned {score!r}. It must return an instance of a "
            "subclass of tcpr_plugins.ConformityScore."
        )
    return score

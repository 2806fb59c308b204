"""What a calibration on whole queries promises: in words, and as stored."""

from typing import Any

from tcpr_plugins.io.saved.stored import Stored
from tcpr_plugins.options import QUERY_OPTIONS, Options, band_cuts
from tcpr_plugins.queries.targets import relevant_items
from tcpr_plugins.results.wording import chance, option_conditions, percent, promise, whole_list


class QueryPromise(Stored):
    """What a calibrator and its intervals share. A subclass supplies the attributes."""

    options: Options
    calibration_queries: int
    relevant: float | None

    @property
    def guarantee(self) -> str:
        """What the intervals promise, and on what conditions."""
        options, relevant = self.options, self.relevant
        items = "items" if relevant is None else relevant_items(relevant, options)
        if options.bands:
            items += " in each band (taken on its own, where the query has any)"
        elif relevant is not None:
            items += " (where it has any)"
        return promise(
            f"{chance(options)} over the calibration queries, a new query and tie-breaks, at least "
            f"{percent(1 - options.alpha)} of the new query's {items} have their true rank within the query "
            f"inside their interval{self._across_bands()}",
            "new queries are drawn in the same way as the calibration queries",
            "neither were used to train or choose the model, or to choose the options",
            *option_conditions(options),
        )

    def _across_bands(self) -> str:
        whole = "the whole list" if self.relevant is None else "all such items together"
        if self.options.bands is None or self.options.confidence is not None:
            return whole_list(self.options, len(band_cuts(self.options)) + 1, whole)
        # A band's share of the list can go with its misses, so the bands' means do not bound the list's.
        if self.relevant is not None:
            return f" (that does not extend to {whole})"
        return f" (and so for {whole}, if each band holds the same number of items in every query)"

    def _content(self) -> dict[str, Any]:
        stored = {name: getattr(self.options, name) for name in QUERY_OPTIONS}
        return {"options": stored, "calibration_queries": self.calibration_queries, "relevant": self.relevant}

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
            items += " in a band. This applies to each band separately, for queries with such items in it"
        elif relevant is not None:
            items += ". Queries with no such items are not counted"
        return promise(
            f"{chance(options)} over queries and tie-breaks, the interval contains the true rank for at "
            f"least {percent(1 - options.alpha)} of a new query's {items}{self._across_bands()}",
            "new queries are drawn in the same way as the calibration queries",
            "none of these queries were used to train or choose the model, or to choose the options",
            *option_conditions(options),
        )

    def _across_bands(self) -> str:
        whole = "the whole list" if self.relevant is None else "all those items together"
        if self.options.bands is None or self.options.confidence is not None:
            return whole_list(self.options, len(band_cuts(self.options)) + 1, whole)
        # A band's share of the list can go with its misses, so the bands' means do not bound the list's.
        if self.relevant is not None:
            return f". It does not apply to {whole}"
        return f". It applies to {whole} too, if each band has the same number of items in every query"

    def _content(self) -> dict[str, Any]:
        stored = {name: getattr(self.options, name) for name in QUERY_OPTIONS}
        return {"options": stored, "calibration_queries": self.calibration_queries, "relevant": self.relevant}

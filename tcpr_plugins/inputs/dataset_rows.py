"""Some rows of a `datasets.Dataset`. Import this only once such a dataset has been met."""

from typing import Any

import datasets

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.hugging_face import dataset_columns, is_dataset_column


class DatasetBatch(datasets.Dataset):  # type: ignore[misc]
    """A Dataset that also reads as the dict of columns that `Dataset.map` gives a batched function.

    Models want one or the other: a Trainer needs a Dataset, and a tokenizer refuses its lazy columns.
    """

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return found[:] if is_dataset_column(found) else found

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def keys(self) -> list[str]:
        return dataset_columns(self)

    def values(self) -> Any:
        return self[:].values()

    def items(self) -> Any:
        return self[:].items()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __reduce_ex__(self, protocol: Any) -> Any:
        # Copies and pickles are ordinary Datasets.
        return object.__new__, (datasets.Dataset,), vars(self)


def select_rows(dataset: Any, positions: IntArray) -> Any:
    """Return the rows at `positions`: a frame if that is the dataset's format, and otherwise a batch."""
    # `select` refuses a dataset with a search index, and returns an empty one itself.
    if dataset.format["type"] in ("pandas", "polars", "arrow") or dataset.list_indexes() or not len(dataset):
        return dataset[positions.tolist()]
    batch = dataset.select(positions.tolist(), keep_in_memory=True)
    batch.__class__ = DatasetBatch
    return batch

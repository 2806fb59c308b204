"""Names for what callers pass in. Each admits too many libraries' types for a union to list."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from typing_extensions import TypeAliasType

#: A model's input: an array, dict of arrays, sparse matrix, tensor, pandas/polars/Arrow frame, list, Dataset.
Rows = TypeAliasType("Rows", Any)
#: One true value for each row, higher being better: a list, array, series, tensor or Dataset column.
Labels = TypeAliasType("Labels", Any)
#: A model's output for each row, higher being better, in the same forms.
Scores = TypeAliasType("Scores", Any)
#: One hashable value for each row.
Ids = TypeAliasType("Ids", Any)
#: The numbers of rows in consecutive queries.
GroupSizes = TypeAliasType("GroupSizes", Any)
#: A fitted model, the path of a saved one, a function from rows to scores, or a `ValueAlgorithm`.
Model = TypeAliasType("Model", Any)
#: Where to cut the predicted list: at ranks such as (10, 100), at shares such as (0.02, 0.1), or "auto".
Bands = TypeAliasType("Bands", Sequence[float] | Literal["auto"])
#: The path of a file or folder.
FilePath = TypeAliasType("FilePath", str | os.PathLike[str])

"""What `save` writes and a pickle holds: an object as versioned plain data."""

import os
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.saved.archive import write_archive


class Stored(ABC):
    """An object with a plain form, so that neither its file nor its pickle names a private class."""

    _KIND: ClassVar[str]
    _VERSION: ClassVar[int]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write exactly `path`, whole or not at all, for `tcpr_plugins.load`. No model is written."""
        write_archive(path, self._KIND, self._VERSION, self._content())

    @abstractmethod
    def _content(self) -> dict[str, Any]:
        """Return everything that the object's methods need, as `write_archive` takes it."""

    @classmethod
    @abstractmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        """Undo `_content`, for every version up to `_VERSION`."""

    @classmethod
    def _from_attributes(cls, attributes: dict[str, Any]) -> Self:
        """Rebuild an object that release 0.1.0 pickled attribute by attribute."""
        return cls(**attributes)

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        return self._VERSION, self._content()

    def __setstate__(self, state: tuple[int, dict[str, Any]] | dict[str, Any]) -> None:
        if isinstance(state, dict):
            whole = self._from_attributes(state)
        elif state[0] > self._VERSION:
            raise InputError(
                f"This pickle holds {self._KIND} in format version {state[0]}, which is newer than this "
                "release reads. Upgrade tcpr-plugins."
            )
        else:
            whole = self._from_content(state[1], state[0])
        vars(self).update(vars(whole))

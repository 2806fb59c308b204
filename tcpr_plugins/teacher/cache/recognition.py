"""A call's identity, in the terms of the cache that it is about to open."""

from dataclasses import replace
from typing import Any

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.identity import teacher_fingerprint
from tcpr_plugins.teacher.cache.held_models import has_content, held_content, version_1_read_whole
from tcpr_plugins.teacher.cache.identity import Identity
from tcpr_plugins.teacher.cache.store import Cache


def identify(
    path: Any,
    X: Any,
    codes: IntArray | None,
    seed: int,
    name: str | None,
    model: Any,
    algorithm: ValueAlgorithm,
) -> Identity:
    """Digest the rows and the teacher. A cache begun in version 1 is met with the digests that it took."""
    try:
        data = fingerprint([X, codes], pool=X)
    except TypeError as error:
        raise InputError(
            f"cache: X cannot be compared with the rows of another run ({error}). Pass plain data as X, "
            "such as ids that the teacher looks up, or leave the cache out."
        ) from error
    part, whole = held_content(model, algorithm), teacher_fingerprint(algorithm)
    identity = Identity(data, str(seed), name, part, algorithm.description, whole)
    known = Cache.at(path, identity).stored_identity()
    if known is None:
        return identity
    if known.data != data and known.data == fingerprint([X, codes]):
        data = known.data
    if (content := known.teacher_content) and content != part and has_content(model, algorithm, content):
        part = content
    if known.version == 1 and not version_1_read_whole(algorithm):
        whole = None
    return replace(identity, data=data, teacher_content=part, teacher_fingerprint=whole)

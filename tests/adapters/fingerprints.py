"""An adapter's fingerprint as one value to compare."""

import pickle

import tcpr_plugins as tcpr
from tcpr_plugins.inputs.fingerprint import fingerprint


def digest(model, **options):
    read = tcpr.value_algorithm(model, **options).fingerprint
    content = read() if read else None
    return None if content is None else fingerprint(content)


def reloaded(value):
    return pickle.loads(pickle.dumps(value))

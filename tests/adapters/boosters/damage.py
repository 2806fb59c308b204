"""Damage a model file in many ways and load each result. A script, since a failure kills the process.

Usage: damage.py TRIALS ROWS_PICKLE MODEL... It prints how many files met each fate, as JSON.
"""

import json
import pickle
import random
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import tcpr_plugins as tcpr


def truncations(content, trials, rng):
    line_ends = [match.end() for match in re.finditer(b"\n", content)]
    for end in {*line_ends, *rng.sample(range(len(content)), min(trials, len(content)))}:
        yield content[:end]


def mutations(content, trials, rng):
    digits = [match.start() for match in re.finditer(rb"\d", content.partition(b"parameters:")[0])]
    lines = content.splitlines(keepends=True)
    for _ in range(trials):
        at, digit, line = rng.randrange(len(content)), rng.choice(digits), rng.randrange(len(lines))
        yield content[:at] + bytes([rng.choice(b"\0\1\x7f\xff\n =:-9")]) + content[at + 1 :]
        yield content[:digit] + bytes([rng.choice(b"0123456789-")]) + content[digit + 1 :]
        yield content[:at] + content[at + rng.choice([1, 2, 40]) :]
        yield b"".join(lines[:line] + lines[line : line + 1] * rng.choice([0, 2]) + lines[line + 1 :])


def fate(path, X, expected):
    try:
        return "same" if np.array_equal(tcpr.value_algorithm(path)(X), expected) else "different"
    except tcpr.InputError:
        return "refused"


def main(model, rows, trials):
    warnings.simplefilter("ignore")
    content, X = Path(model).read_bytes(), pickle.loads(Path(rows).read_bytes())
    expected, path = tcpr.value_algorithm(model)(X), Path(f"{model}.damaged")
    fates = {truncations: Counter(), mutations: Counter()}
    for damage, counts in fates.items():
        for damaged in damage(content, trials, random.Random(0)):
            path.write_bytes(damaged)
            counts[fate(path, X, expected)] += 1
    return {damage.__name__: counts for damage, counts in fates.items()}


if __name__ == "__main__":
    trials, rows, *models = sys.argv[1:]
    print(json.dumps([main(model, rows, int(trials)) for model in models]))

import io
import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest

from tcpr_plugins.cli import main, messages


class Run(NamedTuple):
    status: int
    out: str
    err: str
    warned: list[str]
    """The codes of the warnings."""

    @property
    def table(self):
        assert self.status in (0, 1), self.err
        ids_as_text = pyarrow.csv.ConvertOptions(column_types={"id": "string"})
        return pyarrow.csv.read_csv(io.BytesIO(self.out.encode()), convert_options=ids_as_text).to_pandas()

    @property
    def json(self):
        assert self.status in (0, 1), self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        """The one message of a run that met bad input."""
        assert (self.status, self.out, self.err.count("Error: ")) == (2, "", 1), self.err
        return self.err.partition("Error: ")[2]


@pytest.fixture
def tcpr_run(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    warned, listening = [], messages.listening
    monkeypatch.setattr(
        messages, "listening", lambda show: listening(lambda m: (warned.append(m.code), show(m)))
    )

    def run(line, *more):
        warned.clear()
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return Run(stop.value.code, *capsys.readouterr(), warned.copy())

    return run


@pytest.fixture
def pool(tcpr_run):
    """600 items in pool.csv, of which about half have a truth."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 3)), columns=["a", "b b", "c"])
    frame.insert(0, "id", [f"{number:05d}" for number in range(600)])
    frame["score"] = frame["a"] + frame["b b"]
    frame["truth"] = (frame["score"] + 0.3 * frame["c"]).where(rng.random(600) < 0.5)
    frame.to_csv("pool.csv", index=False)
    return frame

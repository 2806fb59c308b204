"""Print pip constraints that hold each dependency at the lowest version that pyproject.toml allows.

torch is left at the version of test.txt: its older wheels bring several gigabytes of CUDA libraries.
"""

import re
import tomllib
from itertools import chain
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in sorted(set(chain(project["dependencies"], *project["optional-dependencies"].values()))):
    pin = re.sub(r"(\[.*\])?>=", "==", requirement)
    if not pin.startswith("torch"):
        print(pin)
    if pin.startswith("lightning"):
        print(f"pytorch-{pin}")  # The same library under its other name, which the tests run too.
print("pyparsing<3.3")  # Later ones warn when that matplotlib is imported.

"""Print the package's requirements, and those of its users' extras, at their lower bounds."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
names = ("arviz", "demo", "files", "gam", "dask")
extras = [project["optional-dependencies"][name] for name in names]
for requirement in sum(extras, project["dependencies"]):
    name, lowest = re.match(r"(.+)>=([\d.]+)", requirement).groups()
    print(f"{name}=={lowest}")

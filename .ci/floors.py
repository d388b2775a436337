"""Print the lowest version that pyproject.toml allows of each dependency, as requirements for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["cyipopt"], *extras["dask"], *extras["scip"]):
    print(requirement.partition(",<")[0].replace(">=", "=="))

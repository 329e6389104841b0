"""Prints, as pins for pip, the lowest version of each dependency and of each extra for users."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = extras["all"][0].removeprefix("lpjax[").removesuffix("]").split(",")

for requirement in project["dependencies"] + [r for extra in for_users for r in extras[extra]]:
    if not (found := re.match(r"([\w.-]+)>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} needs a lowest version in pyproject.toml")
    print(f"{found[1]}=={found[2]}")

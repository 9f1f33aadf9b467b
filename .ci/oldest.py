"""Prints the lower bounds in pyproject.toml as constraints for pip, so that the two cannot drift apart."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
optional = [requirement for extra in ("excel", "onnx", "trees", "vision") for requirement in extras[extra]]
runtime = [requirement for requirement in extras["dev"] if requirement.startswith("onnxruntime")]
for requirement in project["dependencies"] + optional + runtime:
    print(re.sub(r"(\[.*\])?>=([^,]+).*", r"==\2", requirement))

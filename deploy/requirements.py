"""Prints what must be installed to build and run peerfit. Usage: requirements.py pyproject.toml [EXTRA,EXTRA]"""

import sys
import tomllib
from pathlib import Path

settings = tomllib.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
project = settings["project"]
extras = [project["optional-dependencies"][name] for name in "".join(sys.argv[2:]).split(",") if name]
for group in (settings["build-system"]["requires"], project["dependencies"], *extras):
    print(*group, sep="\n")

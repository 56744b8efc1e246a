"""Print the dependencies in pyproject.toml, with those of some extras, as a requirements file."""

import argparse
import sys
from pathlib import Path

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def of_extras(project, extras):
    for extra in extras:
        for requirement in project["optional-dependencies"][extra]:
            name, _, nested = requirement.rstrip("]").partition("[")
            yield from of_extras(project, nested.split(",")) if name == project["name"] else [requirement]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("extras", nargs="*")
parser.add_argument("--build", action="store_true", help="add what the build needs")
parser.add_argument("--oldest", action="store_true", help="pin the lowest release series that each allows")
arguments = parser.parse_args()
settings = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))
requirements = [*settings["project"]["dependencies"], *of_extras(settings["project"], arguments.extras)]
if arguments.build:
    requirements += settings["build-system"]["requires"]
for requirement in requirements:
    print(requirement.replace(">=", "==") + ".*" if arguments.oldest and ">=" in requirement else requirement)
if arguments.oldest:
    print("pyparsing<3.3")  # later ones warn of the calls that the oldest matplotlib makes

"""Tell what a user's install has from what only a developer's has."""

import tomllib
from functools import cache
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


@cache
def developer_modules(root):
    """The installed top-level modules that `pip install .` would not bring."""
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    waiting, reached = [(line, "") for line in project["dependencies"]], {(project["name"], "")}
    while waiting:
        line, asked_by = waiting.pop()
        requirement = Requirement(line)
        if requirement.marker and not requirement.marker.evaluate({"extra": asked_by}):
            continue
        name = canonicalize_name(requirement.name)
        for extra in ("", *requirement.extras):
            if (name, extra) not in reached:
                reached.add((name, extra))
                waiting += [(line, extra) for line in metadata.requires(name) or ()]
    needed = {name for name, _ in reached}
    return [
        module
        for module, owners in metadata.packages_distributions().items()
        if needed.isdisjoint(map(canonicalize_name, owners)) and not (root / module).exists()
    ]

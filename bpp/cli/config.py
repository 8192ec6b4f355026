"""Reading the YAML of either command, within limits. Nothing here imports torch."""

from pathlib import Path
from typing import Any

import yaml

from bpp.runtime.errors import InputError, require
from bpp.runtime.files import read_text

CONFIG_VERSION = 1
MOST_BYTES, MOST_DEPTH, MOST_VALUES = 1_000_000, 20, 20_000

_TOO_DEEP = f"it is nested deeper than the limit of {MOST_DEPTH} levels"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def read_config(path: Path) -> yaml.MappingNode:
    """Without the keys whose value is blank, which leaves them at their defaults."""
    text = read_text(path, MOST_BYTES)
    try:
        _require_limits(text)
        root = yaml.compose(text, _LOADER) or yaml.MappingNode("tag:yaml.org,2002:map", [])
        if not isinstance(root, yaml.MappingNode):
            raise InputError("it must hold lines of the form key: value")
        _drop_blanks(root)
    except yaml.YAMLError as error:
        require("nesting depth" not in str(error), f"{path}: {_TOO_DEEP}")  # libyaml looks ahead, and has its own limit
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return root


def as_text(node: yaml.Node) -> Any:
    """Lists and dictionaries of each value's own text."""
    if isinstance(node, yaml.MappingNode):
        return {key.value: as_text(value) for key, value in node.value}
    return [as_text(item) for item in node.value] if isinstance(node, yaml.SequenceNode) else node.value


def require_config_version(version: object) -> None:
    require(str(version) == str(CONFIG_VERSION), f"the config has version {version}; upgrade block-phila to read it")


def _require_limits(text: str) -> None:
    """On the parser's events, so nothing is built. An alias counts as all that it stands for."""
    count, opened = 0, []
    anchors: dict[str | None, tuple[int, int]] = {}
    deepest = [0]
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            deepest.append(len(opened))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), depth = opened.pop(), deepest.pop()
            anchors[anchor], deepest[-1] = (count - before, depth - len(opened)), max(deepest[-1], depth)
        elif isinstance(event, yaml.ScalarEvent):
            size = 1 + len(event.value) // 1000
            anchors[event.anchor], count = (size, 0), count + size
        elif isinstance(event, yaml.AliasEvent):
            require(
                event.anchor in anchors, f"the alias *{event.anchor} is not defined before it; quote it if it is text"
            )
            size, depth = anchors[event.anchor]
            count, deepest[-1] = count + size, max(deepest[-1], len(opened) + depth)
        require(deepest[-1] <= MOST_DEPTH, _TOO_DEEP)
        require(count <= MOST_VALUES, f"with its aliases it holds more than the limit of {MOST_VALUES:,} values")


def _drop_blanks(node: yaml.Node) -> None:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _drop_blanks(item)
    elif isinstance(node, yaml.MappingNode):
        names = set()
        for key, value in node.value:
            line = key.start_mark.line + 1
            require(isinstance(key, yaml.ScalarNode), f"line {line}: a key must be a single name")
            require(key.value.replace("-", "_") not in names, f"line {line}: the key {key.value} is given twice")
            names.add(key.value.replace("-", "_"))
            _drop_blanks(value)
        blank = lambda value: not value.value and not isinstance(value, yaml.SequenceNode)  # noqa: E731
        node.value = [(key, value) for key, value in node.value if not blank(value)]

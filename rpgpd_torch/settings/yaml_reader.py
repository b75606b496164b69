"""Reading YAML as people save it, and refusing what would be misread."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from rpgpd_torch.errors import InputError

MOST_BYTES, MOST_VALUES, MOST_DEPTH = 1_000_000, 100_000, 50
DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)+([eE][-+]?\d+)?")


class _Loader(yaml.SafeLoader):
    """Reads numbers as YAML 1.2 does: `1e-3` is one, `010` is ten and `1:30` is text."""


def _integer(loader: _Loader, node: yaml.Node) -> int | str:
    digits = node.value.replace("_", "")
    return int(digits) if re.fullmatch(r"[-+]?\d+", digits) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d[\d_]*\.?[\d_]*|\.\d[\d_]*)[eE][-+]?\d+$"),
    "-+.0123456789",
)


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path} is larger than the limit for a config, 1 MB.")
    return parse_yaml(_decode(raw, path), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Parse one document; errors name `source` and the line."""
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check(root, text)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else 1
        problem = error.problem or ""
        if "'\\t'" in problem:
            problem = "found a tab. YAML takes only spaces, for indenting and after a colon"
        raise InputError(f"{source}, line {line}: {problem}.") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{source}, line {line}: found the control character {error.character:#x}.") from None
    except RecursionError:
        raise InputError(f"{source} is nested more deeply than the limit of {MOST_DEPTH} levels.") from None
    except ValueError as error:
        raise InputError(f"{source}: {error}.") from None


def _decode(raw: bytes, path: Path) -> str:
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def _check(root: yaml.Node, text: str) -> None:
    """Walk the document with its aliases expanded, before anything is built from it."""
    pending, seen = [(root, 0)], 0
    while pending:
        node, depth = pending.pop()
        seen += 1
        if seen + len(pending) > MOST_VALUES or depth > MOST_DEPTH:
            limit = f"{MOST_VALUES:,} values and {MOST_DEPTH} levels"
            raise _at(node, f"with its aliases expanded, the config exceeds the limit of {limit}")
        if isinstance(node, yaml.MappingNode):
            _check_entries(node, text)
            pending += [(each, depth + 1) for entry in node.value for each in entry]
        elif isinstance(node, yaml.SequenceNode):
            pending += [(each, depth + 1) for each in node.value]


def _check_entries(mapping: yaml.MappingNode, text: str) -> None:
    lines: dict[str, int] = {}
    for key, value in mapping.value:
        if isinstance(key, yaml.ScalarNode):
            if key.value in lines:
                raise _at(key, f"the key '{key.value}' is given twice; it is also on line {lines[key.value]}")
            lines[key.value] = key.start_mark.line + 1
        # Between braces, "0,05" parses as the value 0 and a stray key, so look at the text itself.
        if isinstance(value, yaml.ScalarNode) and (number := DECIMAL_COMMA.match(text, value.start_mark.index)):
            raise _at(value, f"'{number[0]}' has a comma. Write decimals with a point and thousands with _")


def _at(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)

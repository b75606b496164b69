"""YAML: reading it as people save it, refusing what would be misread, and writing what reads back the same.

Text copied from a web page brings characters that look like YAML's own, or like nothing. Such an artefact is an
error where it breaks the syntax or a setting's key. In a value it may be meant, so there it is a warning.
"""

import io
import json
import re
import unicodedata
import warnings
from bisect import bisect_left
from pathlib import Path
from typing import Any, NamedTuple

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.parser import ParserError
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.scanner import ScannerError
from ruamel.yaml.tag import Tag

from rpgpd_torch.errors import InputError

MOST_BYTES = 1_000_000
# With the aliases expanded.
MOST_VALUES = 100_000
MOST_DEPTH = 50

# The type of a value without quotes; all else is text. `yes` and `2_000` are as in YAML 1.1, and `1e-3`, `010` (ten)
# and `1:30` (text) as in 1.2. Stored configs leave other text unquoted, so no pattern may grow.
SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"yes|Yes|YES|no|No|NO|true|True|TRUE|false|False|FALSE|on|On|ON|off|Off|OFF",
    "int": r"[-+]?(0[0-7_]*|[1-9][0-9_]*)",
    "float": (
        r"[-+]?[0-9][0-9_]*\.[0-9_]*|\.[0-9][0-9_]*|[-+]?([0-9][0-9_]*(\.[0-9_]*)?|\.[0-9][0-9_]*)[eE][-+]?[0-9]+"
        r"|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)"
    ),
    "merge": r"<<",
}
DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)+([eE][-+]?\d+)?")
LINE_BREAK = re.compile(r"\r\n|\r|\n")

SPACES = r"\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000"
INVISIBLE = r"\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufeff"
JOINERS = r"\u200c\u200d"
QUOTES = r"\u00ab\u00bb\u2018-\u201f\u2032\u2033"
DASHES = r"\u2010-\u2015\u2022\u2212"
ARTEFACT = re.compile(
    rf"""
      (?P<comment>   (?<![^ \t\r\n]) \# [^\r\n]* )
    | (?P<quoted>    (?<![^\s\[{{,:]) ( "(\\.|[^"\\\r\n])*" | '[^'\r\n]*' ) )
    | (?P<prose>     \w \u2019 \w | \w [ ] [{DASHES}] [ ] | [^\x00-\x7f] (?<![{SPACES}]) [{JOINERS}] )
    | (?P<fence>     (?<![^\r\n]) [ ]{{0,3}} (```|~~~) )
    | (?P<entity>    & (nbsp|quot|amp|lt|gt|\#\d+) ; )
    | (?P<space>     [{SPACES}] )
    | (?P<invisible> [{INVISIBLE}{JOINERS}] )
    | (?P<quote>     [{QUOTES}] )
    | (?P<dash>      [{DASHES}] )
    | (?P<wide>      (?<![^\x00-\x7f]) [\uff01-\uff5e] )
    """,
    re.VERBOSE,
)
# For each group of ARTEFACT that is one: what was found, and what to do. The other groups are passed over.
ADVICE = {
    "fence": "a Markdown code fence. Delete the lines that open and close the block",
    "entity": "the HTML entity {}. Type the character that it stands for",
    "space": "{}, which YAML does not take for a space. Type an ordinary space, or delete it",
    "invisible": "{}, which is invisible. Delete it, or type the line again",
    "quote": "{}, a typographic quote. Type a straight one",
    "dash": "{}, which YAML does not take for a hyphen. Type - instead",
    "wide": "{}. Type its ASCII form",
}


class _Artefact(NamedTuple):
    position: int
    description: str


class _Resolver(VersionedResolver):
    """Gives values their types by `SCALARS`. In writing, it decides which texts need quotes."""

    processing_version = (1, 2)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is not ScalarNode or not implicit[0]:
            return super().resolve(kind, value, implicit)
        name = next((name for name, pattern in SCALARS.items() if re.fullmatch(pattern, value)), "str")
        return Tag(suffix=f"tag:yaml.org,2002:{name}")


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Resolver = _Resolver
    yaml.default_flow_style = False
    yaml.representer.sort_base_mapping_type_on_output = False
    return yaml


def yaml_text(values: Any) -> str:
    _yaml().dump(values, text := io.StringIO())
    return text.getvalue()


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path} is larger than the limit for a config, 1 MB.")
    return parse_yaml(_decode(raw, path), str(path), is_config=True)


def parse_yaml(text: str, source: str, *, is_config: bool = False) -> Any:
    """Parse one document; errors and warnings name `source` and the line.

    Args:
        is_config: Whether the text is a whole config, whose keys outside `kwargs` are the names of settings.
    """
    artefacts = _find_artefacts(text)
    try:
        if (root := _yaml().compose(text)) is None:
            return None
        _check(root, text)
        in_keys = _in_setting_keys(root, artefacts) if is_config else []
        values = _yaml().constructor.construct_document(root)
    except MarkedYAMLError as error:
        raise InputError(_explain(error, artefacts, text, source)) from None
    except ReaderError as error:
        line = _line_at(text, error.position)
        raise InputError(f"{source}, line {line}: found the control character {error.character:#x}.") from None
    except RecursionError:
        raise InputError(f"{source} is nested more deeply than the limit of {MOST_DEPTH} levels.") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{source}: {error}.") from None
    if in_keys:
        raise InputError(_report(in_keys, text, source))
    if artefacts:
        warning = _report(artefacts, text, source)
        warnings.warn(f"{warning} If it is meant, put the text in straight quotes.", stacklevel=2)
    return values


def _explain(error: MarkedYAMLError, artefacts: list[_Artefact], text: str, source: str) -> str:
    mark = error.problem_mark or error.context_mark
    line = mark.line + 1 if mark else 1
    problem = error.problem or ""
    if "'\\t'" in problem:
        problem = "found a tab. YAML takes only spaces, for indenting and after a colon"
    elif "'`'" in problem:
        problem = "found a backtick, which is Markdown and not YAML"
    is_syntax = isinstance(error, ScannerError | ParserError)
    if is_syntax and artefacts and _line_at(text, artefacts[0].position) <= line:
        return f"{_report(artefacts, text, source)}\nReading stopped at line {line}: {problem}."
    return f"{source}, line {line}: {problem}."


def _find_artefacts(text: str) -> list[_Artefact]:
    """Return those outside comments and quotes, in order."""
    found = (each for each in ARTEFACT.finditer(text) if each.lastgroup in ADVICE)
    return [_Artefact(each.start(), ADVICE[str(each.lastgroup)].format(_name(each[0]))) for each in found]


def _name(found: str) -> str:
    if len(found) > 1:
        return found
    name = unicodedata.name(found).lower().replace("no-break", "non-breaking")
    if found == "\ufeff":
        name = "byte order mark"
    return f"{'an' if name[0] in 'aeio' else 'a'} {name} (U+{ord(found):04X})"


def _in_setting_keys(node: Node, artefacts: list[_Artefact]) -> list[_Artefact]:
    """Return the artefacts from the first one in a key onwards. Keys under `kwargs` are the user's own."""
    if isinstance(node, SequenceNode):
        for entry in node.value:
            if found := _in_setting_keys(entry, artefacts):
                return found
    elif isinstance(node, MappingNode):
        for key, value in node.value:
            first = bisect_left(artefacts, key.start_mark.index, key=lambda each: each.position)
            if first < len(artefacts) and artefacts[first].position < key.end_mark.index:
                return artefacts[first:]
            if key.value != "kwargs" and (found := _in_setting_keys(value, artefacts)):
                return found
    return []


def _report(artefacts: list[_Artefact], text: str, source: str) -> str:
    """Describe the first of them, and say how far the others reach."""
    first, last = _line_at(text, artefacts[0].position), _line_at(text, artefacts[-1].position)
    report = f"{source}, line {first}: found {artefacts[0].description}."
    if last > first:
        report += f" There are more such characters, the last on line {last}."
    return report


def _line_at(text: str, position: int) -> int:
    return len(LINE_BREAK.findall(text, 0, position)) + 1


def _decode(raw: bytes, path: Path) -> str:
    """Editors save UTF-8 or UTF-16, with or without a byte order mark. They are told apart as for JSON."""
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def _check(root: Node, text: str) -> None:
    """Walk the document with its aliases expanded, before anything is built from it."""
    pending, seen = [(root, 0)], 0
    while pending:
        node, depth = pending.pop()
        seen += 1
        if seen + len(pending) > MOST_VALUES or depth > MOST_DEPTH:
            limit = f"{MOST_VALUES:,} values and {MOST_DEPTH} levels"
            raise _at(node, f"with its aliases expanded, the config exceeds the limit of {limit}")
        if isinstance(node, MappingNode):
            _check_entries(node, text)
            pending += [(each, depth + 1) for entry in node.value for each in entry]
        elif isinstance(node, SequenceNode):
            pending += [(each, depth + 1) for each in node.value]


def _check_entries(mapping: MappingNode, text: str) -> None:
    lines: dict[str, int] = {}
    for key, value in mapping.value:
        if isinstance(key, ScalarNode):
            if key.value in lines:
                raise _at(key, f"the key '{key.value}' is given twice; it is also on line {lines[key.value]}")
            lines[key.value] = key.start_mark.line + 1
        # Between braces, "0,05" parses as the value 0 and a stray key, so look at the text itself.
        if isinstance(value, ScalarNode) and (number := DECIMAL_COMMA.match(text, value.start_mark.index)):
            raise _at(value, f"'{number[0]}' has a comma. Write decimals with a point and thousands with _")


def _at(node: Node, problem: str) -> MarkedYAMLError:
    return MarkedYAMLError(problem=problem, problem_mark=node.start_mark)

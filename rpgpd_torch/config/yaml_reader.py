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
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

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

SPACES = r"\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000"
INVISIBLE = r"\u00ad\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufeff"
DASHES = r"\u2010-\u2015\u2022\u2212"
# Nothing is an artefact in a comment, between straight quotes, or where prose has it.
HARMLESS = (
    r"(?<![^ \t\r\n])#[^\r\n]*",
    r"""(?<![^\s\[{,:])(?:"(?:\\.|[^"\\\r\n])*"|'[^'\r\n]*')""",
    rf"\w\u2019\w|\w [{DASHES}] |[^\x00-\x7f{SPACES}][\u200c\u200d]",
)
# Each artefact's pattern, with what was found and what to do.
ARTEFACTS = {
    r"(?<![^\r\n]) {0,3}(?:```|~~~)": "a Markdown code fence. Delete the lines that open and close the block",
    r"&(?:nbsp|quot|amp|lt|gt|#\d+);": "the HTML entity {}. Type the character that it stands for",
    f"[{SPACES}]": "{}, which YAML does not take for a space. Type an ordinary space, or delete it",
    f"[{INVISIBLE}]": "{}, which is invisible. Delete it, or type the line again",
    r"[\u00ab\u00bb\u2018-\u201f\u2032\u2033]": "{}, a typographic quote. Type a straight one",
    f"[{DASHES}]": "{}, which YAML does not take for a hyphen. Type - instead",
    r"(?<![^\x00-\x7f])[\uff01-\uff5e]": "{}. Type its ASCII form",
}
SUSPECT = re.compile("|".join([*HARMLESS, *(f"({each})" for each in ARTEFACTS)]))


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
    """Editors save UTF-8 or UTF-16, with or without a byte order mark. They are told apart as for JSON."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
        if len(raw) > MOST_BYTES:
            raise InputError(f"{path} is larger than the limit for a config, 1 MB.")
        text = raw.decode(json.detect_encoding(raw))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    return parse_yaml(text, str(path), is_config=True)


def parse_yaml(text: str, source: str, *, is_config: bool = False) -> Any:
    """Parse one document; errors and warnings name `source` and the line.

    Args:
        is_config: Whether the text is a whole config, whose keys outside `kwargs` are the names of settings.
    """
    artefacts = [each for each in SUSPECT.finditer(text) if each.lastindex]
    first = f"{source}, line {_line_at(text, artefacts[0].start())}: {_described(artefacts)}." if artefacts else ""
    yaml = _yaml()
    try:
        if (root := yaml.compose(text)) is None:
            return None
        _check(root, text, artefacts if is_config else [])
        values = yaml.constructor.construct_document(root)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line, problem = mark.line + 1 if mark else 1, error.problem or ""
        if "'\\t'" in problem:
            problem = "found a tab. YAML takes only spaces, for indenting and after a colon"
        elif "'`'" in problem:
            problem = "found a backtick, which is Markdown and not YAML"
        if isinstance(error, ScannerError | ParserError) and artefacts and _line_at(text, artefacts[0].start()) <= line:
            raise InputError(f"{first}\nReading stopped at line {line}: {problem}.") from None
        raise InputError(f"{source}, line {line}: {problem}.") from None
    except ReaderError as error:
        line = _line_at(text, error.position)
        raise InputError(f"{source}, line {line}: found the control character {error.character:#x}.") from None
    except RecursionError:
        raise InputError(f"{source} is nested more deeply than the limit of {MOST_DEPTH} levels.") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{source}: {error}.") from None
    if artefacts:
        warnings.warn(f"{first} If it is meant, put the text in straight quotes.", stacklevel=2)
    return values


def _check(root: Node, text: str, artefacts: list[re.Match[str]]) -> None:
    """Refuse what would be misread, before anything is built. None of the `artefacts` may be in a setting's key."""
    nodes = list(islice(_expanded(root), MOST_VALUES + 1))
    if len(nodes) > MOST_VALUES:
        raise _at(root, f"with its aliases expanded, the config exceeds the limit of {MOST_VALUES:,} values")
    starts = [each.start() for each in artefacts]
    for node, in_kwargs in nodes:
        lines: dict[str, int] = {}
        for key, value in node.value if isinstance(node, MappingNode) else ():
            first, end = bisect_left(starts, key.start_mark.index), bisect_left(starts, key.end_mark.index)
            if first < end and not in_kwargs:
                raise _at(key, _described(artefacts[first:]))
            if isinstance(key, ScalarNode):
                if key.value in lines:
                    raise _at(key, f"the key '{key.value}' is given twice; it is also on line {lines[key.value]}")
                lines[key.value] = key.start_mark.line + 1
            # Between braces, "0,05" parses as the value 0 and a stray key, so look at the text itself.
            if isinstance(value, ScalarNode) and (number := DECIMAL_COMMA.match(text, value.start_mark.index)):
                raise _at(value, f"'{number[0]}' has a comma. Write decimals with a point and thousands with _")


def _expanded(node: Node, in_kwargs: bool = False, depth: int = 0) -> Iterator[tuple[Node, bool]]:
    """Yield every node, as often as aliases repeat it, and whether it is under `kwargs`."""
    if depth > MOST_DEPTH:
        raise _at(node, f"with its aliases expanded, the config exceeds the limit of {MOST_DEPTH} levels")
    yield node, in_kwargs
    if isinstance(node, MappingNode):
        for key, value in node.value:
            yield from _expanded(key, in_kwargs, depth + 1)
            yield from _expanded(value, in_kwargs or key.value == "kwargs", depth + 1)
    elif isinstance(node, SequenceNode):
        for entry in node.value:
            yield from _expanded(entry, in_kwargs, depth + 1)


def _described(artefacts: list[re.Match[str]]) -> str:
    """Describe the first of them, and say how far the others reach."""
    match, found = artefacts[0], artefacts[0][0]
    if len(found) == 1:
        name = "byte order mark" if found == "\ufeff" else unicodedata.name(found).lower()
        found = f"{'an' if name[0] in 'aeio' else 'a'} {name.replace('no-break', 'non-breaking')} (U+{ord(found):04X})"
    advice = next(each for each, group in zip(ARTEFACTS.values(), match.groups(), strict=True) if group)
    first, last = _line_at(match.string, match.start()), _line_at(match.string, artefacts[-1].start())
    more = f". There are more such characters, the last on line {last}" if last > first else ""
    return f"found {advice.format(found)}{more}"


def _line_at(text: str, position: int) -> int:
    return len(re.findall(r"\r\n|\r|\n", text[:position])) + 1


def _at(node: Node, problem: str) -> MarkedYAMLError:
    return MarkedYAMLError(problem=problem, problem_mark=node.start_mark)

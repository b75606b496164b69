"""What a web page or a chat leaves in a config is named, with its line."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from rpgpd_torch import InputError
from rpgpd_torch.config.files import load_config

NBSP, ZERO_WIDTH = "\N{NO-BREAK SPACE}", "\N{ZERO WIDTH SPACE}"
CLEAN = """\
# A lake.
env: {id: FrozenLake-v1, kwargs: {is_slippery: false}}
constraints:
  - name: hole
    at_most: 0.05
    signal: "tasks:fell"
steps: 2000
"""


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


@pytest.fixture
def load(tmp_path):
    def read(text, *overrides):
        path = tmp_path / "config.yaml"
        path.write_bytes(text.encode())
        return load_config(path, overrides)

    return read


REFUSED = {
    "every space": (changed(" ", NBSP), "line 2: found a non-breaking space (U+00A0)"),
    "indentation": (changed("  ", 2 * NBSP), "line 4: found a non-breaking space"),
    "every other space": (changed("  ", NBSP + " "), "line 4: found a non-breaking space"),
    "one indent": (changed("    at_most", f"   {NBSP}at_most"), "line 5: found a non-breaking space"),
    "after a colon": (changed("steps: ", f"steps:{NBSP}"), "line 7: found a non-breaking space"),
    "before a colon": (changed("steps:", "steps\u202f:"), "line 7: found a narrow non-breaking space (U+202F)"),
    "between braces": (changed("id: ", f"id:{NBSP}"), "line 2: found a non-breaking space"),
    "after a hyphen": (changed("- ", f"-{NBSP}"), "line 4: found a non-breaking space"),
    "blank line": (changed("steps", f"{NBSP}\nsteps"), "line 7: found a non-breaking space"),
    "em space": (changed("    at_most", "\u2003at_most"), "line 5: found an em space (U+2003)"),
    "zero width": (changed("steps", ZERO_WIDTH + "steps"), "line 7: found a zero width space (U+200B)"),
    "joiner": (changed("steps", "ste\u200dps"), "line 7: found a zero width joiner"),
    "soft hyphen": (changed("constraints", "con\u00adstraints"), "line 3: found a soft hyphen"),
    "joined files": (changed("steps", "\ufeffsteps"), "line 7: found a byte order mark"),
    "en dash": (changed("  - ", "  – "), "line 4: found an en dash (U+2013)"),
    "bullet": (changed("  - ", "  • "), "line 4: found a bullet"),
    "quoted key": (changed("steps", "“steps”"), "line 7: found a left double quotation mark"),
    "closing quote": (changed('fell"', "fell”"), "line 6: found a right double quotation mark"),
    "wide colon": (changed("steps: ", "steps："), "line 7: found a fullwidth colon"),
    "entity": (changed("  - ", "&nbsp;&nbsp;- "), "line 4: found the HTML entity &nbsp;"),
    "fence": (f"```yaml\n{CLEAN}```\n", "line 1: found a Markdown code fence"),
    "closing fence": (f"{CLEAN}```", "line 8: found a Markdown code fence"),
    "tildes": (f"~~~\n{CLEAN}~~~\n", "line 1: found a Markdown code fence"),
    "fence after prose": (f"Try this\n\n```\n{CLEAN}```\n", "line 3: found a Markdown code fence"),
    "backticks": (changed("2000", "`2000`"), "line 7: found a backtick"),
}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"], ids=["lf", "crlf", "cr"])
@pytest.mark.parametrize("case", REFUSED)
def test_what_breaks_the_syntax_or_a_key_is_named(load, case, ending):
    text, message = REFUSED[case]
    with pytest.raises(InputError, match=re.escape(f"config.yaml, {message}")):
        load(text.replace("\n", ending))


def test_the_error_says_how_far_the_others_reach(load):
    with pytest.raises(InputError, match=r"line 4: .* the last on line 6"):
        load(changed("  ", 2 * NBSP))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed("0.05", "−0.05"), "line 5: found a minus sign (U+2212)"),
        (changed("2000", "2\u202f000"), "line 7: found a narrow non-breaking space"),
        (changed("2000", f"2000{NBSP}# short"), "line 7: found a non-breaking space"),
    ],
    ids=["minus", "thousands", "comment"],
)
def test_a_spoilt_number_is_explained_before_it_is_refused(load, text, message):
    with pytest.warns(UserWarning, match=re.escape(message)), pytest.raises(InputError, match="should be a valid"):
        load(text)


def test_a_value_that_may_be_meant_loads_as_it_is_with_a_warning(load):
    with pytest.warns(UserWarning, match="line 4: found a left double quotation mark"):
        assert load(changed("hole", "“hole”")).constraints[0].name == "“hole”"
    with pytest.warns(UserWarning, match="line 2: found a non-breaking space"):
        assert load(changed("false", f"false{NBSP}")).env.kwargs == {"is_slippery": f"false{NBSP}"}
    with pytest.warns(UserWarning, match="line 2: found an en dash"):
        assert load(changed("is_slippery: false", "loads: {9–17: 2}")).env.kwargs == {"loads": {"9–17": 2}}
    with pytest.warns(UserWarning, match="line 7: found a non-breaking space"):
        assert load(changed("2000", f"2000{NBSP}")).steps == 2000


@pytest.mark.parametrize(
    "name", ["driver’s risk", "fuel – main engine", "成本，燃料", "هزینه\u200cها", f'"10{NBSP}%"', "'“hole”'"]
)
@pytest.mark.filterwarnings("error")
def test_prose_and_quoted_text_load_in_silence(load, name):
    assert load(changed("hole", name)).constraints[0].name == name.strip("\"'")


@pytest.mark.filterwarnings("error")
def test_a_comment_may_hold_anything(load):
    assert load(changed("2000", f"2000  # “about”{NBSP}– ```{ZERO_WIDTH}")) == load(CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed("hole", "“hole”") + "steps: 1\n", "line 8: the key 'steps' is given twice"),
        (changed("lake", f"big{NBSP}lake") + "\tseed: 1\n", "line 8: found a tab"),
        ("a: b: c\n" + changed("hole", "“hole”"), "line 1: mapping values are not allowed"),
    ],
    ids=["not syntax", "in a comment", "further down"],
)
def test_another_fault_is_not_blamed_on_them(load, text, message):
    with pytest.raises(InputError, match=rf"config\.yaml, {message}"):
        load(text)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        (f"steps=50{NBSP}seed=1", "a non-breaking space"),
        (f"seed=1{ZERO_WIDTH}", "a zero width space"),
        ("tau=1e−3", "a minus sign"),
        ("device=‘cpu’", "a left single quotation mark"),
        ("seed=`1`", "a backtick"),
    ],
)
@pytest.mark.parametrize("command", ["train", "sweep"])
def test_the_command_names_them_in_an_override(rpgpd, command, override, cause):
    status, _, err = rpgpd(command, "frozen-lake", override)
    assert status == 2
    assert f"'{override}', line 1: found {cause}" in err


def test_the_reader_does_not_import_torch():
    code = "import sys, rpgpd_torch.config.yaml_reader; print('torch' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True)
    assert printed.strip() == "False"

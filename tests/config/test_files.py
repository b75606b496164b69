import re
from pathlib import Path

import pytest
import yaml

from rpgpd_torch import InputError
from rpgpd_torch.config.files import BUILT_IN, load_config
from rpgpd_torch.config.schema import Config
from rpgpd_torch.config.yaml_reader import parse_yaml, yaml_text
from rpgpd_torch.runs.opening import open_constraints, open_given, source_type

CLEAN = """\
env: {id: FrozenLake-v1}
constraints:
  - name: trou é
    at_most: 0.001
steps: 2000000
"""


@pytest.fixture
def load(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "config.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path, overrides)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("0.001", "1e-3"),
        *(CLEAN.replace("2000000", each) for each in ("2_000_000", "2e6", "2.0E+6")),
    ],
)
def test_a_file_as_people_save_it_reads_like_the_clean_one(load, content):
    assert load(content) == load(CLEAN)


BOMB = "a0: &a0 [x]\n" + "".join(f"a{at + 1}: &a{at + 1} [{', '.join([f'*a{at}'] * 9)}]\n" for at in range(12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "steps: 5\n", "line 6: the key 'steps' is given twice; it is also on line 5"),
        (CLEAN.replace("    at_most", "\tat_most"), "line 4: found a tab"),
        (CLEAN.replace("0.001", "0,001"), "line 4: '0,001' has a comma"),
        (CLEAN.replace("v1}", "v1, kwargs: {rate: 0,5}}"), "line 1: '0,5' has a comma"),
        (CLEAN.encode("latin-1"), "line 3: this is not UTF-8"),
        (CLEAN + "#" * 1_000_000, "the limit for a config, 1 MB"),
        (BOMB, "exceeds the limit of 100,000 values"),
        ("a: &a [*a]", "exceeds the limit"),
        ("a: !!python/name:os.getcwd", "line 1: could not determine a constructor"),
        (CLEAN + "version: 4\n", "format version 4, but this release reads up to 3"),
        ("", "must hold keys and values"),
    ],
    ids=lambda value: "" if len(value) > 70 else None,
)
def test_what_could_be_misread_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_overrides_reach_by_name_and_replace_their_alternatives(load):
    config = load(CLEAN, "constraints.trou é.at_least=2", "episodes=1e3", "env.kwargs.is_slippery=false")
    assert (config.constraints[0].at_most, config.constraints[0].at_least) == (None, 2)
    assert (config.given(), config.env.kwargs) == ({"episodes": 1000}, {"is_slippery": False})


@pytest.mark.parametrize("path", sorted(BUILT_IN.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_built_in_config_opens(path):
    config = load_config(path.stem)
    given = open_given(config)
    assert source_type(given)(given, open_constraints(config), config).constraints
    assert config.given() or config.rows


def test_the_reference_lists_every_key():
    page = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", page, re.MULTILINE))
    assert {key.partition(".")[0] for key in re.findall(r"`([a-z_.]+)`", first_cells)} >= Config.model_fields.keys()


def test_values_have_the_types_that_they_had_in_earlier_releases():
    values = parse_yaml("[yes, off, y, 2_000_000, 1e-3, 010, 09, 0x1F, 1:30, 2020-01-01, ~]", "a list")
    assert values == [True, False, "y", 2_000_000, 0.001, 10, "09", "0x1F", "1:30", "2020-01-01", None]


@pytest.mark.parametrize("write", [yaml_text, yaml.safe_dump], ids=["now", "earlier releases"])
def test_a_stored_config_reads_back_the_same(write):
    values = {"texts": ["yes", "on", "n", "2_000", "09", "0o17", "-.5", "", "a: b"], "numbers": [1e-5, 1e20, 3, True]}
    assert parse_yaml(write(values), "a config") == values

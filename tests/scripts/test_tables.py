"""The results page against its data files, and the tables against figures worked out by hand."""

import re

from scripts import tables
from scripts.records import keep, read


def test_the_page_has_the_tables_that_the_data_files_give():
    page = tables.PAGE.read_text(encoding="utf-8")
    assert page == tables.with_tables(page), "run python -m scripts.tables"


def test_every_table_on_the_page_is_made_from_data():
    page = tables.PAGE.read_text(encoding="utf-8")
    names = re.findall(r"<!-- table: (\S+) -->", page)
    assert len(names) == len(set(names)) and set(names) <= set(tables.TABLES)
    written = re.findall(r"(?<!-->)\n\| (\w+) .*\n\|---", page)  # These describe, or are others' figures.
    assert written == ["Column", "Benchmark", "Problem", "Model"]
    assert {tables.TABLES[name][0] for name in names} == {path.stem for path in tables.FOLDER.iterdir()}


def test_a_run_replaces_its_own_line_and_is_rounded(tmp_path):
    path = tmp_path / "new" / "results.jsonl"
    keep(path, {"seed": 0}, {"reward": 1.0})
    keep(path, {"seed": 1}, {"reward": 2.0})
    keep(path, {"seed": 0}, {"totals": {"fuel": [1 / 3]}})
    assert read(path) == [{"seed": 1, "reward": 2.0}, {"seed": 0, "totals": {"fuel": [0.333333]}}]


def test_a_row_counts_its_runs_and_leaves_out_tuning_seeds():
    names = "seed", "reward", "totals", "feasible", "verdict"
    runs = [
        (0, -100, {"torque": 40}, True, "met"),
        (1, -130, {"torque": 49}, True, "undecided"),
        (2, -90, {"torque": 60}, False, "violated"),
        (1000, 0, {"torque": 0}, True, "met"),
    ]
    same = {"row": "acrobot", "variant": "default", "steps": 5000, "spent": {"torque": 1.5}}
    records = [{**same, **dict(zip(names, each, strict=True))} for each in runs]
    assert tables.neural(records).endswith("| 5,000 | −100 (−130) | 49 | 3 | 2 | 1 | 1.50 (1.50) |")

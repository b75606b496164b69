import io

import numpy as np
import pandas as pd
import pytest

from rpgpd_torch import InputError, read_logs
from tests.data.tables import saved

CLEAN = """patient,day,ward,weight,dose,chance,cured,done
a7,0,North,71.5,low,0.25,0,false
a7,1,North,70.25,high,0.5,1,true
b2,0,South Wing,1064,low,0.75,0.5,true
c9,0,North,58,high,0.5,0,false
"""
NAMES = {
    "observation": ["ward", "weight"],
    "action": "dose",
    "reward": "cured",
    "episode": "patient",
    "step": "day",
    "probability": "chance",
    "terminated": "done",
    "held_out": 1,
}


def read(tmp_path, text, encoding="utf-8", **names):
    (path := tmp_path / "logs.csv").write_bytes(text.encode(encoding))
    return read_logs(path, **(NAMES | names))


def episodes_of(logs):
    part, columns = logs.held_out, [*logs.observations.values(), *logs.actions.values(), logs.rewards]
    steps = list(zip(*(each[part.rows].tolist() for each in [*columns, logs.probabilities]), strict=True))
    return sorted(
        (steps[at : at + n], end) for at, n, end in zip(part.starts, part.lengths, part.terminated, strict=True)
    )


EXPECTED = [
    ([("North", 58.0, "high", 0.0, 0.5)], False),
    ([("North", 71.5, "low", 0.0, 0.25), ("North", 70.25, "high", 1.0, 0.5)], True),
    ([("South Wing", 1064.0, "low", 0.5, 0.75)], True),
]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "a byte-order mark and CRLF": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "a title": 'Doses, by "ward\n\nsep=,\n' + CLEAN,
    "empty rows": CLEAN.replace("\nb2", "\n\n,,,,,,,\n  \nb2") + "\n\n",
    "spaces": CLEAN.replace(",", " , ").replace("South ", "South\xa0 "),
    "letter case": HEADER.upper() + "".join(ROWS).replace("true", "TRUE").replace("1,North", "1,NORTH"),
    "another Unicode form": CLEAN.replace("1,North", "1,Ｎorth"),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "rows in another order": HEADER + "".join(reversed(ROWS)),
    "steps from 1": CLEAN.replace(",1,N", ",2,N").replace(",0,N", ",1,N").replace(",0,S", ",1,S"),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, text):
    assert episodes_of(read(tmp_path, text)) == EXPECTED


def test_utf_16_and_dataframes_read_the_same(tmp_path):
    assert episodes_of(read(tmp_path, CLEAN, "utf-16")) == EXPECTED
    frame = pd.read_csv(tmp_path / "logs.csv", encoding="utf-16")
    for source in (frame, frame.astype({"ward": "category"}), frame.convert_dtypes(), frame.to_dict("records")):
        assert episodes_of(read_logs(source, **NAMES)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.5,1,true", "0.5,,true", "row 3: 'cured' is missing"),
        ("0.5,1,true", "0.5,n/a,true", "row 3: 'cured' is missing"),
        ("1064,low", "1064, ", "row 4: 'dose' is missing"),
        ("c9", "", "row 5: 'patient' is missing"),
        ("70.25", "70 kg", "row 3: 'weight' is '70 kg', not a plain number.*types={'weight': 'category'}"),
        ("1064", '"1,064"', "row 4: 'weight' is '1,064', but other rows have another decimal mark"),
        ("70.25", "1e999", "row 3: 'weight' is '1e999', not a finite number"),
        ("70.25", "70,25", "Expected 8 fields"),
        ("0.75", "0", "row 4: 'chance' is '0'. The chance"),
        ("0.75", "75", "row 4: 'chance' is '75'.* at most 1"),
        ("a7,1", "a7,0", "row 3: episode a7 has step 0 twice"),
        ("a7,1", "a7,2", "row 3: episode a7 has no step 1"),
        ("c9,0", "c9,1", "row 5: episode c9 has no step 0"),
        ("a7,1", "a7,0.5", "row 3: 'day' is '0.5', not a whole number"),
        ("0,false\na7", "0,true\na7", "row 2: 'done' is true, but the episode goes on"),
        ("1,true", "1,2", "row 3: 'done' is '2', not true or false"),
        ("weight", "wieght", "no column 'weight'.*Did you mean 'wieght'"),
        ("done\n", "done,ward\n", "2 columns named 'ward'"),
        ("".join(ROWS), "", "a header and no rows"),
        (CLEAN, "\n", "is empty"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CLEAN.replace(old, new))


@pytest.mark.parametrize("numbers", [("1.064", "2.500"), ("1,064", "980"), ("12%", "9")])
def test_numbers_that_could_be_misread_are_refused(tmp_path, numbers):
    (path := tmp_path / "logs.csv").write_text("x;a;r\n{};0;1\n{};1;0\n".format(*numbers))
    with pytest.raises(InputError, match=r"row 2: 'x' is .*(decimals or thousands|not a plain number)"):
        read_logs(path, observation="x", action="a", reward="r")


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"observation": ["ward", "Cured"]}, "not known before the action"),
        ({"episode": None}, "needs episode too"),
        ({"held_out": 30}, "held_out must be a share"),
        ({"probability": 3}, "probability is 3"),
        ({"reward": None}, "needs the names"),
        ({"unit": True}, "unit must name a column, or be False"),
        ({"unit": "weight"}, "row 3: 'weight' changes within an episode"),
        ({"time": "ward"}, "time must name a column of dates or numbers"),
        ({"types": {"ward": "place"}}, "the types of logs are number, category"),
        ({"types": {"wart": "category"}}, "Did you mean 'ward'"),
        ({"types": {"ward": "time"}, "time": "ward"}, "'ward' cannot be read as times"),
        ({"probability": {"low": 0.5, "high": 0.6}}, "row 2: the probabilities of the actions sum to 1.1"),
        ({"probability": {"lwo": 0.5}}, "probability names 'lwo', but no row has"),
        ({"probability": {"low": 1}}, "row 3: probability gives this row's action a chance of 0"),
        ({"action": 2}, "action must name a column"),
        (dict.fromkeys(NAMES.keys() - {"held_out"}), "unless a policy recorded them"),
    ],
)
def test_arguments_are_checked(tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CLEAN, **names)


def test_a_dataframe_without_names_is_told_to_give_them():
    with pytest.raises(InputError, match=r"needs the names.*unless a policy recorded them"):
        read_logs(pd.read_csv(io.StringIO(CLEAN)))


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="Save it as 'CSV UTF-8'"):
        read(tmp_path, CLEAN.replace("North", "Nörd"), "cp1252")
    with pytest.raises(InputError, match=r"cannot read .*absent\.csv"):
        read_logs(tmp_path / "absent.csv", **NAMES)
    for ending in ("parquet", "xlsx", "csv.gz", "csv.zip", "csv.xz"):
        (path := tmp_path / f"logs.{ending}").write_text(CLEAN)
        with pytest.raises(InputError, match=f"cannot read .*{ending}"):
            read_logs(path, **NAMES)


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "parquet", "xlsx"])
@pytest.mark.parametrize(
    ("limit", "words"), [("BYTES", "3 bytes"), ("ROWS", "3 rows"), ("COLUMNS", "limit of 3. Drop")]
)
def test_a_table_past_a_limit_is_refused_by_its_name(ending, limit, words, tmp_path, monkeypatch):
    path = saved(pd.read_csv(io.StringIO(CLEAN)), tmp_path / f"logs.{ending}")
    monkeypatch.setattr(f"rpgpd_torch.data.table.MOST_{limit}", 3)
    with pytest.raises(InputError, match=words):
        read_logs(path, **NAMES)


@pytest.mark.parametrize("ending", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "parquet", "xlsx"])
def test_other_formats_read_the_same(ending, tmp_path):
    path = saved(pd.read_csv(io.StringIO(CLEAN)), tmp_path / f"logs.{ending}")
    assert episodes_of(read_logs(path, **NAMES)) == EXPECTED


def test_a_folder_of_parquet_files_reads_the_same(tmp_path):
    pd.read_csv(io.StringIO(CLEAN)).to_parquet(path := tmp_path / "logs.parquet", partition_cols=["dose"])
    assert episodes_of(read_logs(path, **NAMES)) == EXPECTED


def test_a_workbook_may_have_a_title_and_other_sheets(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    with pd.ExcelWriter(path := tmp_path / "logs.xlsx") as book:
        pd.DataFrame({"Notes": ["Doses by ward"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="May", startrow=3, startcol=1)
    assert episodes_of(read_logs(path, **NAMES)) == EXPECTED
    with pd.ExcelWriter(path, mode="a") as book:
        frame.to_excel(book, sheet_name="June")
    with pytest.raises(InputError, match=r"on 2 sheets: \['June', 'May'\]"):
        read_logs(path, **NAMES)


def test_a_file_of_8000_columns_is_read(tmp_path):
    header = ",".join(f"a_rather_long_name_{each}" for each in range(8000))
    (path := tmp_path / "wide.csv").write_text(f"{header},a,r\n" + "".join(f"{f'{x},' * 8000}0,1\n" for x in (3, 4)))
    logs = read_logs(path, observation="a_rather_long_name_7999", action="a", reward="r")
    assert logs.observations["a_rather_long_name_7999"].tolist() == [3, 4]


@pytest.mark.parametrize("given", [{"high": "p"}, {"HIGH": "p", "low": "q"}, {"low": "q", "high": "p", "never": 0}])
def test_probabilities_may_be_given_by_action(given):
    table = pd.DataFrame({"x": 0, "dose": ["low", "high"], "r": 0, "p": [0.25, 0.125], "q": [0.75, 0.875]})
    logs = read_logs(table, observation="x", action="dose", reward="r", probability=given)
    assert logs.probabilities.tolist() == [0.75, 0.125]


def test_whole_episodes_are_held_out_and_stay_so_as_the_logs_grow():
    def held_out(episodes, seed=0):
        frame = pd.DataFrame({"id": np.tile(np.arange(episodes), 2), "x": 0, "a": 0, "r": 0})
        logs = read_logs(frame, observation="x", action="a", reward="r", episode="id", seed=seed)
        ours, others = (set(frame["id"][each.rows]) for each in (logs.held_out, logs.training))
        assert set(logs.training_rows()["id"]) == others
        assert not ours & others and len(ours | others) == episodes
        return ours

    assert 270 < len(first := held_out(1000)) < 330
    assert {each for each in held_out(2000) if each < 1000} == first != held_out(1000, seed=1)

"""`read_rows`: its sources, its kinds of columns, and its errors."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy, read_rows
from rpgpd_torch.tasks.digits import is_right
from tests.data.labelled import ACTIONS, drawn, errors, read


def shade(label, size=(8, 8)):
    return np.full(size, 200 if label == "yes" else 40, np.uint8)


def png(array):
    Image.fromarray(array).save(file := io.BytesIO(), "png")
    return file.getvalue()


def test_the_format_and_the_order_of_a_table_change_nothing(tmp_path):
    table = drawn(300).round(4)
    table.sort_values("label").to_csv(tmp_path / "rows.csv", index=False, sep=";", encoding="utf-8-sig")
    table.to_parquet(tmp_path / "rows.parquet")
    sources = table, tmp_path / "rows.csv", tmp_path / "rows.parquet", table.to_dict("records")[::-1]
    found = [RPGPD(read(each), [errors(0.2)]).learn(updates=1).certify() for each in sources]
    assert len({(each.policy, each.constraints[0].upper) for each in found}) == 1


def test_a_hugging_face_data_set_of_images_is_read():
    datasets = pytest.importorskip("datasets")
    labels = drawn(60).label.tolist()
    source = datasets.Dataset.from_dict({"image": [Image.fromarray(shade(each)) for each in labels], "label": labels})
    assert RPGPD(read(source, "image"), []).learn().certify().reward > 0.99
    with pytest.raises(InputError, match=r"splits \['train'\]"):
        read(datasets.DatasetDict(train=source), "image")


@pytest.mark.one_in(2)
@pytest.mark.parametrize("form", ["paths", "arrays", "pillow", "bytes"])
def test_images_of_any_form_and_size_are_learnt_and_deployed(tmp_path, form):
    table = drawn(80)[["label"]]
    arrays = [shade(each, (8 + at % 3, 9, 3)) for at, each in enumerate(table.label)]
    source = table.assign(
        image=arrays if form == "arrays" else list(map(png if form == "bytes" else Image.fromarray, arrays))
    )
    if form == "paths":
        for at, each in enumerate(arrays):
            (tmp_path / f"{at}.png").write_bytes(png(each))
        table.assign(image=[f"{at}.png" for at in range(80)]).to_csv(source := tmp_path / "rows.csv", index=False)
    RPGPD(read(source, "image", types={"image": "image"}), [], out=tmp_path / "run").learn()
    policy = load_policy(tmp_path / "run")
    assert policy.probs([shade("yes", (30, 20)), {"image": png(shade("no"))}]).argmax(1).tolist() == [0, 1]
    with pytest.raises(InputError, match="cannot be read as an image"):
        policy.act(tmp_path / "absent.png")


@pytest.mark.costly
def test_text_numbers_and_categories_mix_and_a_policy_takes_any_text():
    table = drawn(300)
    table["note"] = [f"{'fine' if each == 'yes' else 'awful'} {at}" for at, each in enumerate(table.label)]
    table.loc[::10, "note"] = None
    policy = RPGPD(read(table, ["note", "score", "site"], types={"note": "text"}), []).learn().policy
    new = pd.DataFrame({"Site": ["a", "new", "a"], "score": 0.0, "note": ["fine 7", "awful 7", None], "other": 1})
    assert policy.probs(new).argmax(1).tolist()[:2] == [0, 1]
    assert torch.equal(policy.probs(new)[:1], policy.probs([new.rename(columns=str.lower).iloc[0]]))
    with pytest.warns(UserWarning, match="text is cut"):
        assert policy.act({"note": "fine " * 2000, "score": 0, "site": "a"}) in ACTIONS
    with pytest.raises(InputError, match="no column 'score'"):
        policy.probs(new.drop(columns="score"))


def test_a_row_may_hold_a_list_of_right_labels():
    table = drawn(200).assign(labels=[["yes", "no"], ["no"]] * 100)
    rows = read_rows(
        table, observation="score", actions=ACTIONS, reward=lambda step: step.action in step.info["labels"]
    )
    assert certify(lambda score: "no", rows, []).reward == 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"actions": "yes"}, "two or more"),
        ({"actions": ["yes", "no", "yes"]}, "'yes' 2 times"),
        ({"actions": range(2000)}, "limit of 1,024"),
        ({"reward": "label"}, "function of a step"),
        ({"observation": "scroe"}, "Did you mean 'score'"),
        ({"types": {"score": "photo"}}, "types of rows"),
        ({"reward": lambda step: step.info["team"]}, "action 'yes': the reward failed: .* no column 'team'"),
        ({"reward": lambda step: None}, "the reward is None"),
        ({"reward": lambda step: np.nan}, "the reward is nan"),
        ({"held_out": 0.99}, "at least 20 rows"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        RPGPD(read_rows(drawn(50), **{"observation": "score", "actions": ACTIONS, "reward": is_right} | changes), [])


def test_a_column_of_quantities_makes_no_groups():
    with pytest.raises(InputError, match="at most 100 categories"):
        RPGPD(read(drawn(200)), [Constraint("any", at_most=1, signal=is_right, by="score")])


def test_the_commands_take_a_config_with_rows(rpgpd):
    quick = "pretrained=null", "image_size=null", "trained_layers=null"
    assert rpgpd("check", "digits", *quick)[0] == 0
    status, out, _ = rpgpd("train", "digits", *quick, "--out", "run")
    assert status == 0 and "held-out rows" in out
    status, out, _ = rpgpd("evaluate", "run", "constraints.wrong.at_most=0.5")
    assert status == 0 and "wrong <= 0.5: met" in out
    assert rpgpd("resume", "run", "updates=3")[0] == 0
    assert "no steps or episodes" in rpgpd("train", "digits", *quick, "steps=100")[2]

"""Training under budgets, judged exactly on a model whose completions can all be listed."""

import json
import math
import os
import socket
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import AutoModelForCausalLM

from rpgpd_torch import Constraint, InputError
from rpgpd_torch.language import Budgets
from rpgpd_torch.language.scores import score
from scripts.listed_model import CONSTRAINTS, TEXTS, assess, count_of_a, letters, log_probs, worth
from tests.language.trainers import HELD_OUT, TIGHT, TRAINING, rows
from tests.test_docs import BLOCK, ROOT


def chances(trainer, prompts=HELD_OUT[:50]):
    """Return the probability of each of the `TEXTS`."""
    return np.exp(log_probs(trainer.model, prompts)).mean(0)


def test_two_budgets_are_kept_near_the_exact_optimum(build, model):
    trainer = build(Budgets(worth, CONSTRAINTS, held_out=10_000), max_steps=80, per_device_train_batch_size=64)
    trainer.train()
    models = trainer.model, AutoModelForCausalLM.from_pretrained(model)
    found = assess(*(log_probs(each, HELD_OUT[:30]) for each in models))
    assert min(found["best_multipliers"]) > 0.1
    # This run is a fifteenth of the one in scripts.language, so it is still on its way.
    assert found["feasible"] and 0.75 < found["share"] < 1


def count_of_d(completions, **_):
    return [each.count("d") for each in completions]


A, D, LETTERS = (np.array(signal(TEXTS)) for signal in (count_of_a, count_of_d, letters))


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint, exact, least, most",
    [
        (Constraint("d", at_least=0.5, signal=count_of_d), lambda p: p @ D, 0.5, 0.8),
        (Constraint("a", at_most=0.2, signal=count_of_a, per=letters), lambda p: p @ A / (p @ LETTERS), 0.12, 0.2),
        (Constraint("a", at_most=0, probability=0.7, signal=count_of_a), lambda p: p @ (A == 0), 0.7, 0.88),
    ],
    ids=["at_least", "per", "probability"],
)
def test_each_kind_of_budget_is_kept_and_used(build, constraint, exact, least, most):
    trainer = build(Budgets(worth, [constraint]), max_steps=120, per_device_train_batch_size=64)
    trainer.train()
    assert least < exact(chances(trainer)) < most


@pytest.mark.slow
def test_each_group_keeps_its_own_budget(build):
    def reward(completions, team, **_):
        return [
            count * (1 if each == "early" else 3) for count, each in zip(count_of_a(completions), team, strict=True)
        ]

    # One multiplier for both groups would give all of the budget to the one that earns more by it.
    budgets = Budgets(reward, [Constraint("a", at_most=1, signal=count_of_a, by="team")])
    trainer = build(budgets, max_steps=200, per_device_train_batch_size=64, beta=0.5)
    trainer.train()
    for first in ("ab", "cd"):
        assert 0.5 < chances(trainer, [each for each in HELD_OUT[:100] if each[0] in first]) @ A < 1


@pytest.mark.slow
def test_grpo_keeps_a_budget_with_chat_prompts_and_adapters(build):
    def on_chats(signal):
        return lambda completions, **_: signal([each[0]["content"] for each in completions])

    chats = [[{"role": "user", "content": each}] for each in [*TRAINING, *HELD_OUT[:1000]]]
    budgets = Budgets(
        on_chats(worth), [Constraint("a", at_most=0.5, signal=on_chats(count_of_a), episode_range=(0, 3))]
    )
    given = {"peft_config": LoraConfig(target_modules="all-linear", fan_in_fan_out=True)}
    settings = {"scale_rewards": "batch", "max_steps": 120, "learning_rate": 0.01, "gradient_accumulation_steps": 2}
    trainer = build(budgets, "GRPO", Dataset.from_dict({"prompt": chats[:2000]}), given, **settings)
    trainer.train()
    assert 0.3 < chances(trainer) @ A < 0.5
    certificate = budgets.certify(trainer, chats[2000:])
    assert certificate.verdict == "met" and certificate.guaranteed and "with adapters" in str(certificate)
    assert not budgets.certify(trainer, chats[:10]).guaranteed


def test_the_multipliers_follow_the_units_of_the_reward_and_the_signal(build):
    def first_multiplier(reward_unit, signal_unit):
        scaled = Constraint(
            "a", at_most=0.1 * signal_unit, signal=lambda **batch: signal_unit * np.array(TIGHT.signal(**batch))
        )
        budgets = Budgets(lambda **batch: reward_unit * torch.tensor(worth(**batch)), [scaled])
        build(budgets, max_steps=1, beta=0.0).train()
        return budgets.multipliers["a"]

    assert first_multiplier(1000, 0.01) == pytest.approx(1e5 * first_multiplier(1, 1), rel=1e-5)
    assert first_multiplier(1, 1) > 0


@pytest.mark.parametrize("restore", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_resumed_run_ends_as_one_left_alone(build, tmp_path, restore):
    settings = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2}
    settings["restore_callback_states_from_checkpoint"] = restore
    whole, resumed = (Budgets(worth, [replace(TIGHT, by="team")]) for _ in range(2))
    build(whole, **settings).train()
    build(resumed, **settings).train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    assert resumed.multipliers == pytest.approx(whole.multipliers) and min(whole.multipliers.values()) > 0

    stored = tmp_path / "checkpoint-4" / "trainer_state.json"
    stored.write_text(stored.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(InputError, match="format version 2"):
        build(resumed, **settings).train(resume_from_checkpoint=True)


def test_tensorboard_has_the_plain_reward_and_each_budget(build, tmp_path):
    seen = []

    def reward(completions, **_):
        seen.append(completions)
        return worth(completions)

    budgets = Budgets(reward, [replace(TIGHT, per=letters)])
    build(budgets, logging_steps=1, report_to="tensorboard").train()
    events = EventAccumulator(str(next(tmp_path.rglob("events.*")))).Reload()
    last = {
        name: events.Scalars(f"train/budgets/{name}")[-1].value
        for name in ("reward", "a/mean", "a/budget", "a/multiplier")
    }
    rate = sum(count_of_a(seen[-1])) / sum(letters(seen[-1]))
    assert list(last.values()) == pytest.approx(
        [np.mean(worth(seen[-1])), rate, 0.1, budgets.multipliers["a"]], rel=1e-5
    )


def test_evaluating_moves_no_multiplier_and_spends_no_prompt(build):
    budgets = Budgets(worth, [TIGHT])
    trainer = build(budgets)
    trainer.train()
    before = budgets.multipliers
    assert "eval_budgets/a/mean" in trainer.evaluate(Dataset.from_list(rows(HELD_OUT[:8])))
    assert budgets.certify(trainer, HELD_OUT[:8]).guaranteed and budgets.multipliers == before


@pytest.mark.slow
def test_two_processes_hold_the_same_multipliers_and_certificate(model, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo", "WORLD_SIZE": "2"}
    command = [sys.executable, "-m", "tests.language.trainers", model, str(tmp_path)]
    processes = [
        subprocess.Popen(command, cwd=ROOT, env=os.environ | shared | {"RANK": rank, "LOCAL_RANK": rank})
        for rank in "01"
    ]
    try:
        assert [each.wait(timeout=300) for each in processes] == [0, 0]
    finally:
        for each in processes:
            each.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in "01")
    assert first["sampled"][0] != second["sampled"][0]
    assert first["multipliers"] == second["multipliers"] and first["multipliers"]["a[late]"] > 0
    assert first["certificate"] == second["certificate"] and first["certificate"]["episodes"] == 21


@pytest.mark.parametrize(
    "signal, message",
    [
        (lambda **_: 1 / 0, "the signal raised ZeroDivisionError"),
        (lambda step: 0, "the signal raised TypeError.*keywords: prompts, completions"),
        (lambda **_: None, "the signal returned None for 2 completions"),
        (lambda **_: [0, None], "the signal returned None for the completion 'b'"),
        (lambda **_: [math.nan, 0], "the signal returned nan for the completion 'a'"),
        (lambda **_: ["1", "0"], "the signal returned '1'"),
        (lambda **_: torch.zeros(2, 2), r"the signal returned \[0.0, 0.0\]"),
        (lambda **_: [0], "the signal returned 1 values for 2 completions"),
        (lambda **_: [0, 7], "an episode's total was 7, outside its episode_range"),
        ("teams", "the signal needs the column 'teams'.*Did you mean 'team'"),
    ],
)
def test_a_faulty_signal_is_named(signal, message):
    batch = {"prompts": ["a", "a"], "completions": ["a", "b"], "completion_ids": [[0], [1]], "team": ["x", "x"]}
    with pytest.raises(InputError, match=f"constraint 'a': {message}"):
        score(worth, [replace(TIGHT, signal=signal)], batch)


def test_budgets_must_be_both_a_callback_and_the_only_reward(build):
    budgets = Budgets(worth, [TIGHT])
    with pytest.raises(InputError, match=r"callbacks=\[budgets\]"):
        build(budgets, given={"callbacks": []}).train()
    for functions in ([worth], [budgets, worth]):
        trainer = build(budgets, given={"reward_funcs": functions}, logging_strategy="no")
        with pytest.raises(InputError, match="must be the only one"):
            trainer.train()
        assert trainer.state.global_step == 1
    with pytest.raises(InputError, match=r"callbacks=\[budgets\]"):
        build(budgets, given={"callbacks": []}).train()


@pytest.mark.parametrize(
    "kind, settings, message",
    [
        ("GRPO", {}, "scale_rewards='batch' in place of 'group'"),
        ("GRPO", {"multi_objective_aggregation": "normalize_then_sum", "loss_type": "grpo"}, "'sum_then_.*'dapo'"),
        ("RLOO", {"reward_clip_range": (0, 1), "reward_weights": [2.0]}, "reward_clip_range=None.*reward_weights=None"),
        ("RLOO", {"mask_truncated_completions": True, "disable_dropout": False}, "completions=False.*dropout=True"),
        ("RLOO", {"load_best_model_at_end": True}, "load_best_model_at_end=False"),
    ],
)
def test_a_setting_that_distorts_the_multipliers_is_refused(build, kind, settings, message):
    with pytest.raises(InputError, match=message):
        build(Budgets(worth, [TIGHT]), kind, **settings)


def test_arguments_of_the_wrong_kind_are_refused():
    with pytest.raises(InputError, match="one function"):
        Budgets("some/reward-model", [TIGHT])
    with pytest.raises(InputError, match="two constraints are named 'a'"):
        Budgets(worth, [TIGHT, TIGHT])
    with pytest.raises(InputError, match="held_out is the number of prompts"):
        Budgets(worth, [TIGHT], held_out=0.3)


@pytest.mark.slow
def test_the_manuals_sample_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (_, code), *_ = BLOCK.findall((ROOT / "docs/language.md").read_text("utf-8"))
    exec(code.replace("max_steps=60", "max_steps=1").replace("test_size=500", "test_size=8"), {})
    assert "8 fresh episodes)\n  for distilbert/distilgpt2 with adapters at step 1" in capsys.readouterr().out

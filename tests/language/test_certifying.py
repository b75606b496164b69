"""Certificates of the listed model, against its exact totals."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from datasets import Dataset
from scipy.stats import binomtest

from rpgpd_torch import Certificate, Constraint, InputError
from rpgpd_torch.language import Budgets
from scripts.listed_model import LENGTH, TEXTS, count_of_a, letters, log_probs, worth
from tests.language.trainers import HELD_OUT, TIGHT, TRAINING, rows


def test_the_bounds_hold_the_exact_totals(build, model):
    constraints = [
        TIGHT,
        Constraint("letters", at_least=1, signal=letters, episode_range=(0, LENGTH)),
        replace(TIGHT, name="rate", at_most=0.5, per=letters),
        Constraint("short", at_most=2, probability=0.2, signal=letters),
    ]
    budgets = Budgets(worth, constraints)
    trainer = build(budgets, num_generations=2)
    certificate = budgets.certify(trainer, HELD_OUT[:500])
    chances = np.exp(log_probs(trainer.model, HELD_OUT[:50])).mean(0)
    counts, lengths = np.array(count_of_a(TEXTS)), np.array(letters(TEXTS))
    exact = chances @ counts, chances @ lengths, chances @ counts / (chances @ lengths), chances @ (lengths > 2)
    for finding, total in zip(certificate.constraints, exact, strict=True):
        assert finding.lower < total < finding.upper and finding.mean == pytest.approx(total, rel=0.1)
    assert [each.verdict for each in certificate.constraints] == ["violated", "met", "met", "met"]
    assert certificate.guaranteed and certificate.episodes == 500
    # The completions that are cut off are those of three letters.
    assert f"{certificate.constraints[3].mean:.1%} of the completions were cut off" in str(certificate)
    assert f"for {model} at step 0, sampled with max_completion_length=3, temperature=1.0" in str(certificate)
    assert str(Certificate.from_dict(json.loads(json.dumps(certificate.to_dict())))) == str(certificate)


def test_it_samples_as_the_trainer_does(build):
    budgets = Budgets(worth, [TIGHT])
    certificate = budgets.certify(build(budgets, generation_kwargs={"suppress_tokens": [0]}), HELD_OUT[:50])
    assert certificate.constraints[0].mean == 0 and "suppress_tokens" in str(certificate)


def test_the_completions_of_one_prompt_are_one_sample(build):
    def starts_with_a(prompts, **_):
        return [each[0] == "a" for each in prompts]

    budgets = Budgets(worth, [Constraint("a", at_most=0.5, signal=starts_with_a, episode_range=(0, 1))])
    prompts = HELD_OUT[:20]
    # A batch of 30 would split a prompt's 4 completions.
    trainer = build(budgets, per_device_eval_batch_size=30)
    (finding,) = budgets.certify(trainer, prompts * 2 + prompts[:3]).constraints
    expected = binomtest(sum(starts_with_a(prompts)), 20).proportion_ci(1 - 0.05 / 2)
    assert (finding.lower, finding.upper) == pytest.approx(expected)
    assert trainer.args.per_device_eval_batch_size == 30


def test_each_group_has_a_finding_even_without_prompts(build):
    def is_late(team, **_):
        return [each == "late" for each in team]

    budgets = Budgets(worth, [Constraint("late", at_most=0.5, signal=is_late, episode_range=(0, 1), by="team")])
    trainer, held_out = build(budgets), rows(HELD_OUT[:60])
    early = [each for each in held_out if each["team"] == "early"]
    found = [(each.name, each.verdict, each.group_episodes) for each in budgets.certify(trainer, held_out).constraints]
    assert found == [("late[early]", "met", len(early)), ("late[late]", "violated", 60 - len(early))]
    certificate = budgets.certify(trainer, early)
    assert certificate.verdict == "undecided" and "none of these prompts is in this group" in str(certificate)
    with pytest.raises(InputError, match="constraint 'late'"):
        budgets.certify(trainer, HELD_OUT[:4])


def test_training_prompts_void_the_guarantee(build):
    budgets = Budgets(worth, [TIGHT])
    certificate = budgets.certify(build(budgets), HELD_OUT[:8] + TRAINING[:2])
    assert not certificate.guaranteed and "2 of the 10 prompts are among the training prompts" in str(certificate)


def test_a_checkpoint_remembers_the_prompts_and_groups_of_a_stream(build):
    def stream(prompts):
        return Dataset.from_list(rows(prompts)).to_iterable_dataset()

    first, later = (Budgets(worth, [replace(TIGHT, by="team")]) for _ in range(2))
    build(first, training=stream(TRAINING[:8]), max_steps=1, save_strategy="steps").train()
    trainer = build(later, training=stream(TRAINING[8:40]), max_steps=2)
    trainer.train(resume_from_checkpoint=True)
    certificate = later.certify(trainer, rows(TRAINING[:1]))
    assert not certificate.guaranteed and len(certificate.constraints) == 2


def test_a_seed_repeats_a_certificate_and_leaves_the_global_generator_alone(build):
    budgets = Budgets(worth, [replace(TIGHT, episode_range=None)])
    trainer = build(budgets)
    before = torch.get_rng_state()
    found = [budgets.certify(trainer, HELD_OUT[:30], seed=seed) for seed in (1, 1, None, None)]
    assert found[0].reward == found[1].reward and len({each.reward for each in found}) == 3
    assert found[-1].attempt == 4 and not found[-1].guaranteed
    assert torch.equal(before, torch.get_rng_state())


def test_a_faulty_request_is_refused(build):
    budgets = Budgets(worth, [TIGHT])
    trainer = build(budgets)
    for prompts in ([], "a b", [{"text": "a"}]):
        with pytest.raises(InputError, match="a column 'prompt'"):
            budgets.certify(trainer, prompts)
    with pytest.raises(InputError, match="confidence must be between"):
        budgets.certify(trainer, HELD_OUT, confidence=95)
    with pytest.raises(InputError, match="seed must be"):
        budgets.certify(trainer, HELD_OUT, seed=-1)
    with pytest.raises(InputError, match="whose reward function is this"):
        Budgets(worth, [TIGHT]).certify(trainer, HELD_OUT)

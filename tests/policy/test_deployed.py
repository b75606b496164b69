"""What is deployed is what was certified."""

import copy
import json
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, flatten
from scipy import stats

from rpgpd_torch import RPGPD, Constraint, InputError, Simplex, certify, load_policy
from rpgpd_torch.policy.policy import policy_hash
from rpgpd_torch.spaces.simplex import nearest_shares
from rpgpd_torch.tensor_files import pack, unpack
from tests.marks import slow_except
from tests.problems import MIXED, Arms, two_arms

SEEN = Box(0, 1, (1,))
# The spaces of the observations and the actions, and a mask with where it is found.
KINDS = {
    "table": (Discrete(2), Discrete(3, start=-1), None, None),
    "table, mask in info": (Discrete(2), Discrete(3), np.int8([1, 0, 1]), "info"),
    "mask in the observation": (SEEN, Discrete(3), np.int8([1, 0, 1]), "observation"),
    "mixed": (SEEN, MIXED, None, None),
    "narrow float64": (SEEN, Box(2.4e9, 2.4e9 + 200, (1,), np.float64), None, None),
    "wide float16": (SEEN, Box(-40_000, 40_000, (1,), np.float16), None, None),
    "joint": (MultiDiscrete([2]), MultiDiscrete([2, 3]), None, None),
    "table, mask in the observation": (Discrete(2), Discrete(3), np.int8([0, 1, 1]), "observation"),
    "masked axes": (SEEN, MultiDiscrete([40, 40]), np.int8(np.arange(80) % 3 > 0), "observation"),
    "shares": (SEEN, Dict(a=Discrete(2), b=Simplex(3)), None, None),
    "catalogue": (SEEN, Discrete(200), np.int8(np.arange(200) % 3 > 0), "info"),
    "queue": (Dict(jobs=Box(0, 9, (3, 2))), Discrete(3), np.int8([1, 0, 1]), "info"),
    "history": (Discrete(2), Discrete(3), np.int8([1, 0, 1]), "observation"),
}
SETTINGS = {
    "catalogue": {"action_features": np.cos(np.arange(200))},
    "queue": {"action_features": "jobs"},
    "history": {"history": 3},
}
QUICK = "table, mask in info", "mixed"


def middle(space):
    """Return what `place` measures from, and in."""
    return (space.low[0].item(), space.high[0].item() - space.low[0].item()) if isinstance(space, Box) else (0, 1)


class Echo(gym.Env):
    """Three steps. The cost is a number that tells actions apart, and the reward follows it."""

    def __init__(self, seen, actions, mask, where):
        self.seen, self.action_space, self.mask, self.where = seen, actions, mask, where
        self.observation_space = Dict(action_mask=MultiBinary(len(mask)), x=seen) if where == "observation" else seen

    def show(self, stage):
        if isinstance(self.seen, Dict):
            x = {"jobs": np.arange(6, dtype=np.float32).reshape(3, 2) + stage % 2}
        else:
            x = np.asarray(np.full(self.seen.shape, stage % 2), self.seen.dtype)[()]
        seen = {"action_mask": self.mask, "x": x} if self.where == "observation" else x
        return seen, {"action_mask": self.mask} if self.where == "info" else {}

    def reset(self, *, seed=None, options=None):
        self.stage = 0
        return self.show(0)

    def step(self, action):
        self.stage += 1
        seen, info = self.show(self.stage)
        return seen, self.cost(action), False, self.stage == 3, {**info, "cost": self.cost(action)}

    def cost(self, action):
        (low, width), entries = middle(self.action_space), flatten(self.action_space, action).astype(float)
        return float(((entries - low) / width * np.cos(np.arange(len(entries)))).sum())


def sample_as_told(facts, outputs, mask, space, random):
    """Follow an export's metadata, with nothing from the package."""
    if "probabilities" in outputs:
        probabilities = outputs["probabilities"][0].astype(float)
        if facts["sampling"].startswith("First add"):
            probabilities = (probabilities + 1e-30) * mask.reshape(probabilities.shape)
        probabilities /= probabilities.sum(-1, keepdims=True)

    def pick(chances):
        return random.choice(len(chances), p=chances) if "raw a position" in facts["sampling"] else chances.argmax()

    if "actions" in facts:
        return np.asarray(facts["actions"][pick(probabilities)], space.dtype)[()]
    entries = {}
    for axis, each in enumerate(facts["discrete"]):
        entries[each["entry"]] = each["values"][pick(probabilities[axis])]
    draws = random.normal(outputs["mean"][0], outputs["deviation"][0]) if facts["continuous"] else []
    for axes in facts.get("shares", ()):
        draws[axes] -= max((np.sort(draws[axes])[::-1].cumsum() - 1) / np.arange(1, len(axes) + 1))
    for drawn, each in zip(draws, facts["continuous"], strict=True):
        entries[each["entry"]] = np.clip(drawn, each["low"], each["high"])

    def part(name, space):
        return np.array([each for key, each in entries.items() if key.startswith(name)], space.dtype).reshape(
            space.shape
        )[()]

    return (
        {key: part(f"action.{key}", each) for key, each in space.items()}
        if isinstance(space, Dict)
        else part("action", space)
    )


def inputs_as_told(facts, seen, past, **others):
    """Return an export's inputs. `past` lists the earlier observations and actions."""
    if size := facts.get("history"):
        steps = ([(seen, 0)] * size + past)[1 - size :]
        seen = {key: [*(each[key] for each, _ in steps), seen[key]] for key in seen}
        others |= {"past_actions": np.float64([[action] for _, action in steps]), "past_steps": len(past)}
    parts = (
        {f"observation.{key}": each for key, each in seen.items()} if isinstance(seen, dict) else {"observation": seen}
    )
    return [np.asarray((parts | others)[name])[None] for name in facts["inputs"]]


def exported(policy, path):
    """Return an export's metadata, and a function from its inputs to its outputs by name."""
    policy.export(path)
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path)
        facts = json.loads(session.get_modelmeta().custom_metadata_map["rpgpd"])
        return facts, lambda inputs: session.run(None, dict(zip(facts["inputs"], inputs, strict=True)))
    module = torch.export.load(path, extra_files=(extra := {"rpgpd": ""})).module()

    def run(inputs):
        outputs = module(*map(torch.as_tensor, inputs))
        return [each.detach().numpy() for each in (outputs if isinstance(outputs, tuple) else [outputs])]

    return json.loads(extra["rpgpd"]), run


@pytest.mark.parametrize("name", slow_except(KINDS, *QUICK))
@pytest.mark.one_in(2)
def test_act_an_episode_both_exports_and_the_trial_play_the_same_policy(name, tmp_path):
    make, trial, random = partial(Echo, *KINDS[name]), [], np.random.default_rng(0)
    limit = Constraint("limit", at_most=0.5, signal="cost", probability=0.5)
    recorded = Constraint("recorded", at_most=999, signal=lambda step: trial.append(step.info["cost"]) or 0)
    agent = RPGPD(make, [limit, recorded], horizon=3, step_size=0.1, out=tmp_path, **SETTINGS.get(name, {})).learn(
        updates=3
    )
    certificate, policy, env = agent.certify(500), load_policy(tmp_path), make()
    certified = np.reshape(trial[-1500:], (-1, 3)).sum(1)
    policy.seed(0)

    def by_act():
        return lambda seen, stage, total, info: policy.act(
            seen, stage, info.get("action_mask"), totals={"limit": total}, history=past
        )

    def by_episode():
        episode = policy.episode()

        def act(seen, stage, total, info):
            if stage:
                episode.spend(info)
            assert episode.totals == {"limit": total}
            return episode.act(seen, info.get("action_mask"))

        return act

    def by_export(facts, run):
        def act(seen, stage, total, info):
            others = {"stage": stage, "totals.limit": total, "action_mask": np.bool_(env.mask)}
            outputs = dict(zip(facts["outputs"], run(inputs_as_told(facts, seen, past, **others)), strict=True))
            return sample_as_told(facts, outputs, env.mask, env.action_space, random)

        assert facts["policy"] == certificate.subject["policy"] == policy_hash(policy)
        return act

    exports = [partial(by_export, *exported(policy, tmp_path / f"policy.{each}")) for each in ("pt2", "onnx")]
    for begin in (by_act, by_episode, *exports):
        totals = []
        for _ in range(150):
            act, (seen, info), total, past = begin(), env.reset(), 0.0, []
            for stage in range(3):
                past.append((seen, act(seen, stage, total, info)))
                seen, cost, _, _, info = env.step(past[-1][1])
                total += cost
            totals.append(total)
        assert stats.ks_2samp(np.round(totals, 6), certified.round(6)).pvalue > 1e-3 and np.ptp(totals) > 0


@pytest.mark.parametrize("name", slow_except(KINDS, *QUICK))
def test_a_deterministic_policy_takes_the_likeliest_action_wherever_it_is_used(name, tmp_path):
    make, cost = partial(Echo, *KINDS[name]), Constraint("cost", at_most=999)
    sampling, env = (
        RPGPD(make, [cost], horizon=3, step_size=0.1, **SETTINGS.get(name, {})).learn(updates=3).policy,
        make(),
    )
    sampling.deterministic().save(tmp_path / "kept.safetensors")
    policy, totals, past = load_policy(tmp_path / "kept.safetensors"), np.zeros(2), []
    (facts, run), certificate = exported(policy, tmp_path / "policy.pt2"), certify(policy, make, [cost], episodes=5)
    for stage in range(3):
        seen, info = env.show(stage)
        masks = [env.mask] if info else None
        parts = inputs_as_told(facts, seen, past, stage=stage, action_mask=np.bool_(env.mask))
        outputs = dict(zip(facts["outputs"], run(parts), strict=True))
        told = sample_as_told(facts, outputs, env.mask, env.action_space, np.random.default_rng(0))
        totals += [env.cost(each) for each in (policy.act(seen, stage, info.get("action_mask"), history=past), told)]
        own, usual = (each.distribution([seen], stage, masks, history=[past]) for each in (policy, sampling))
        past.append((seen, told))
        if "mean" in own:
            mean = nearest_shares(usual["mean"]) if name == "shares" else usual["mean"]
            assert torch.equal(own["mean"], mean) and not own["deviation"].any()
        if "probabilities" in own:
            assert torch.equal(
                own["probabilities"], (usual["probabilities"] == usual["probabilities"].amax(-1, True)).float()
            )
    assert totals == pytest.approx([certificate.reward] * 2, abs=2e-3)
    # The returns are all equal, so the error is at most that of one event that the trial has missed.
    assert certificate.reward_error <= 1 / certificate.episodes
    assert facts["policy"] == certificate.policy != policy_hash(sampling)


def test_a_budget_that_is_kept_by_mixing_is_violated_without_it_and_the_certificate_says_why():
    env, cost = two_arms(horizon=1), [Constraint("cost", at_most=0.8, episode_range=(0, 1))]
    policy = RPGPD(env, cost).learn(episodes=1000).policy
    sampled, (likeliest,) = certify(policy, env, cost, seed=0), certify(policy.deterministic(), env, cost).constraints
    assert (sampled.verdict, likeliest.verdict, likeliest.mean) == ("met", "violated", 1)
    assert "has to mix actions" in likeliest.cause


def spending_policy(signal, out):
    class Speeds(Arms):
        def step(self, action):
            return 0, 0.0, False, False, {"speed": np.array([0.5, 2.0]), "heat": 3.0}

    name = "heat" if signal == "-heat" else "speed"
    RPGPD(Speeds, [Constraint(name, at_most=1, signal=signal, probability=0.9)], horizon=2, out=out).learn(updates=1)
    return load_policy(out), name


@pytest.mark.parametrize(
    ("signal", "amount"), [("speed[1]", 2), ("heat", 3), ("-heat", -3), ("reward", None), (lambda step: 1, None)]
)
def test_spend_reads_info_as_training_did_or_needs_a_keyword(signal, amount, tmp_path):
    (policy, name), info = spending_policy(signal, tmp_path), {"speed": [0.5, 2.0], "heat": 3.0}
    if amount is None:
        with pytest.raises(InputError, match=r"as in spend\(speed=...\)"):
            policy.episode().spend({name: 0.5})
    else:
        (episode := policy.episode()).spend(info)
        assert episode.totals == {name: amount}
        if not signal.startswith("-"):
            with pytest.raises(InputError, match=r"no entry 1|no info\['heat'\]"):
                policy.episode().spend({name: 0.5})
    (episode := policy.episode()).spend(info, **{name: 7})
    assert episode.totals == {name: 7}


def test_a_policy_that_was_stored_without_its_signals_reads_the_entry_of_the_constraints_name(tmp_path):
    spending_policy(lambda step: 1, tmp_path)
    header, tensors = unpack(path := tmp_path / "policy.safetensors", 4)
    del header["signals"]
    path.write_bytes(pack(header | {"version": 2}, tensors))
    (episode := load_policy(path).episode()).spend({"speed": 0.5})
    assert episode.totals == {"speed": 0.5}


def draws_of(policy):
    return tuple(policy.act(0, 0) for _ in range(40))


@pytest.mark.parametrize("send", [copy.deepcopy, lambda policy: pickle.loads(pickle.dumps(policy))])
def test_copies_of_a_policy_draw_their_own_actions_unless_it_was_seeded(send):
    policy = RPGPD(Arms, [], horizon=1).policy
    assert draws_of(send(policy)) != draws_of(send(policy))
    assert draws_of(policy) == draws_of(RPGPD(Arms, [], horizon=1).policy)
    policy.seed(3)
    assert draws_of(send(policy)) == draws_of(send(policy))


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_forked_processes_draw_their_own_actions():
    policy, forking = RPGPD(Arms, [], horizon=1).policy, multiprocessing.get_context("fork")
    results = forking.SimpleQueue()
    for _ in range(2):
        (process := forking.Process(target=lambda: results.put(draws_of(policy)))).start()
        process.join()
    assert results.get() != results.get()


def test_a_verdict_does_not_outlive_its_policy(rpgpd, tmp_path):
    def interrupt(metrics):
        raise KeyboardInterrupt

    agent = RPGPD(Arms, [Constraint("cost", at_most=9, episode_range=(0, 1))], horizon=1, out="run").learn(updates=1)
    agent.certify(5)
    shutil.copytree("run", "certified")
    with pytest.raises(KeyboardInterrupt):
        agent.learn(updates=5, callback=interrupt)
    assert [each.relative_to(tmp_path).parts[:2] for each in (tmp_path / "run").rglob("report.html")] == [
        ("run", "superseded")
    ]
    shutil.copy("run/policy.safetensors", "certified")
    rpgpd("report", "certified")
    assert "Verdict: not certified" in (tmp_path / "certified/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("doses", "bound", "misses"), [(np.float32(0.1), 1, 0), (0.1000001, 1, 1), (1e6 + 0.1, 1e7, 1)]
)
def test_a_total_is_on_its_bound_within_the_rounding_of_a_float32_and_no_more(doses, bound, misses):
    limit = Constraint("dose", at_most=bound, signal=lambda step: doses, probability=0.9)
    assert RPGPD(Arms, [limit], horizon=10).certify(5).constraints[0].mean == misses


@pytest.mark.slow
def test_the_command_prints_names_that_its_output_cannot_encode(tmp_path):
    command = [sys.executable, "-m", "rpgpd_torch", "solve", "frozen-lake", "horizon=3", "constraints.hole.name=CO₂"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.returncode == 0 and rb"CO\u2082" in done.stdout

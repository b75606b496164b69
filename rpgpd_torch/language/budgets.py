"""`Budgets`: the reward function and the callback that put a TRL trainer under budgets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from accelerate.utils import gather_object
from pydantic import TypeAdapter
from transformers import TrainerCallback, TrainerControl, TrainerState

from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError, require_version
from rpgpd_torch.language.certifying import as_dataset, certificate_of
from rpgpd_torch.language.multipliers import Multipliers
from rpgpd_torch.language.scores import Score, Spend, score, spends
from rpgpd_torch.sources.source import distinct
from rpgpd_torch.streams import trial_stream

# Where a checkpoint's trainer_state.json keeps the `Progress`. Under the name of the callback's class, the trainer
# could try to build a new callback from it.
STATE_KEY = "rpgpd_torch"
STATE_VERSION = 1

# The settings under which the trainer would not follow the Lagrangian: the sound values, and why others are not.
SOUND: dict[str, tuple[tuple[Any, ...], str]] = {
    "scale_rewards": (("batch", "none"), "dividing by each prompt's deviation gives each prompt another multiplier"),
    "multi_objective_aggregation": (("sum_then_normalize",), "it divides by each prompt's deviation"),
    "loss_type": (("dapo", "dr_grpo", "cispo", "vespo", "luspo"), "it can charge a long completion less than it costs"),
    "reward_clip_range": ((None,), "it would clip the penalties too"),
    "reward_weights": ((None, [1]), "the multipliers are in the units of the reward that Budgets is given"),
    "mask_truncated_completions": ((False,), "completions that are cut off count, so they must be learnt from"),
    "load_best_model_at_end": ((False,), "only the last policy is aimed at the budgets"),
}


@dataclass
class Progress:
    """What a checkpoint stores. The keys of `prompts` are the digests of those trained on, since JSON has no sets."""

    multipliers: Multipliers = field(default_factory=Multipliers)
    prompts: dict[str, None] = field(default_factory=dict)
    version: int = STATE_VERSION


class Budgets(TrainerCallback):
    """Give it to TRL's `RLOOTrainer` or `GRPOTrainer` both as the reward function and as a callback.

    Args:
        reward: A function with the signature of TRL's reward functions, as each constraint's `signal` and `per` have.
        constraints: Budgets on a completion. `by` names a column of the prompts, and so may `per`.
        held_out: How many prompts the certificate will have. Training leaves the room that so many need.
    """

    def __init__(self, reward: Callable[..., Any], constraints: Sequence[Constraint], *, held_out: int = 1000) -> None:
        if not callable(reward) or isinstance(reward, torch.nn.Module):
            raise InputError(
                f"the reward must be one function of prompts and completions, found {reward!r:.200}. "
                "Call a reward model, or add up several rewards, in a function."
            )
        if not isinstance(held_out, int | np.integer) or held_out < 2:
            raise InputError(f"held_out is the number of prompts to certify on, such as 1000, found {held_out!r:.200}.")
        self.reward, self.constraints, self.held_out = reward, distinct(constraints), held_out
        self._progress = Progress()
        self._attempts = 0
        self._args: Any = None
        self._state: TrainerState | None = None
        self._is_stepping = self._is_checked = False
        self._certified: list[Score] | None = None

    @property
    def multipliers(self) -> dict[str, float]:
        """Each budget's multiplier: the reward that a unit of its signal now costs."""
        return {name: each.value for name, each in self._progress.multipliers.budgets.items()}

    def __call__(self, **batch: Any) -> list[Any]:
        """Return each completion's Lagrangian. In a training step, first move the multipliers."""
        state = batch.get("trainer_state")
        if self._certified is None and (state is None or state is not self._state):
            raise InputError("Budgets is not among this trainer's callbacks. Pass callbacks=[budgets] as well.")
        own = score(self.reward, self.constraints, batch)
        # Every process computes the same from all the scores, and so holds the same multipliers.
        scores = gather_object(own)
        rewards, spent = np.array([each.reward for each in scores]), spends(self.constraints, scores)
        if self._certified is not None:
            self._certified += scores
        elif self._is_stepping and state:
            step, by_prompt = state.global_step + 1, rewards.reshape(-1, self._args.num_generations)
            self._progress.multipliers.update(by_prompt, spent, step, state.max_steps, self._args.beta, self.held_out)
            self._progress.prompts |= dict.fromkeys(each.prompt for each in scores)
        self._log(batch["log_metric"], rewards, spent)
        penalties = self._progress.multipliers.penalties(spends(self.constraints, own), len(own))
        return [float(each.reward - penalty) for each, penalty in zip(own, penalties, strict=True)]

    def certify(self, trainer: Any, prompts: Any, confidence: float = 0.95, seed: int | None = None) -> Certificate:
        """Judge the trainer's model on held-out `prompts`, sampling as the trainer does. Every process must call it.

        Args:
            prompts: A `Dataset` like the training one, or a list of prompts or of rows.
            seed: Repeats a certificate. Without it, each one has new completions.
        """
        if not any(each is self for each in getattr(trainer, "reward_funcs", ())):
            raise InputError("certify needs the TRL trainer whose reward function is this Budgets.")
        if not isinstance(confidence, float | np.floating) or not 0 < confidence < 1:
            raise InputError(f"confidence must be between 0 and 1, such as 0.95, found {confidence!r}.")
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise InputError(f"seed must be a whole number from 0 up, found {seed!r}.")
        scores = self._sample(trainer, as_dataset(prompts), trial_stream(trainer.args.seed, self._attempts + 1, seed))
        self._attempts += 1
        certificate = certificate_of(
            trainer, self.constraints, scores, self._progress.prompts, self.multipliers, confidence
        )
        return replace(certificate, attempt=self._attempts)

    def _sample(self, trainer: Any, prompts: Any, draws: np.random.SeedSequence) -> list[Score]:
        args, generations = trainer.args, trainer.num_generations_eval
        size, scores = args.per_device_eval_batch_size, list[Score]()
        # TRL fails on a batch that splits a prompt's completions.
        args.per_device_eval_batch_size, self._certified = math.ceil(size / generations) * generations, scores
        try:
            with torch.random.fork_rng(devices=[args.device] if args.device.type == "cuda" else []):
                torch.manual_seed(int(draws.generate_state(args.world_size)[args.process_index]))
                # Unless they are logged now, TRL mixes these metrics into its next evaluation's.
                trainer.log(trainer.predict(prompts, metric_key_prefix="certificate").metrics)
        finally:
            args.per_device_eval_batch_size, self._certified = size, None
        return scores

    def _log(self, log_metric: Callable[[str, float], None], rewards: np.ndarray, spent: list[Spend]) -> None:
        log_metric("budgets/reward", float(rewards.mean()))
        multipliers = self.multipliers
        for spend in spent:
            name = spend.constraint.name
            if spend.pers.any():
                log_metric(f"budgets/{name}/mean", float(spend.values.sum() / spend.pers.sum()))
            log_metric(f"budgets/{name}/budget", spend.constraint.on_the_mean().budget)
            log_metric(f"budgets/{name}/multiplier", multipliers.get(name, 0.0))

    # The trainer's events.

    def on_init_end(self, args: Any, state: TrainerState, control: TrainerControl, **others: Any) -> None:
        _require_sound(args, others["model"])
        self._args, self._state = args, state

    def on_train_begin(self, args: Any, state: TrainerState, control: TrainerControl, **others: Any) -> None:
        self.on_init_end(args, state, control, **others)
        progress, self._is_checked = Progress(), False
        stored: Any = state.stateful_callbacks
        if STATE_KEY in stored:
            require_version("the checkpoint's multipliers", stored[STATE_KEY].get("version"), STATE_VERSION)
            progress = TypeAdapter(Progress).validate_python(stored[STATE_KEY])
        progress.multipliers.step = state.global_step
        progress.prompts |= self._progress.prompts
        # The trainer writes its state into every checkpoint, with the dataclasses in it as they then are.
        stored[STATE_KEY] = self._progress = progress

    def on_step_begin(self, args: Any, state: TrainerState, control: TrainerControl, **others: Any) -> None:
        self._is_stepping = True

    def on_step_end(self, args: Any, state: TrainerState, control: TrainerControl, **others: Any) -> None:
        self._is_stepping = False
        control.should_log |= not self._is_checked

    def on_log(self, args: Any, state: TrainerState, control: TrainerControl, **others: Any) -> None:
        """A callback can learn what the reward functions are only from the logs, so the first step is logged."""
        names = [key.split("/")[1] for key in others["logs"] if key.startswith("rewards/") and key.endswith("/mean")]
        if names and names != [type(self).__name__]:
            raise InputError(
                f"the trainer's reward functions are {names}, but Budgets must be the only one. "
                "Add up the others in the reward that you give to Budgets."
            )
        self._is_checked |= bool(names)


def _require_sound(args: Any, model: torch.nn.Module) -> None:
    faults = [
        f"set {name}={sound[0]!r} in place of {getattr(args, name)!r}, since {reason}"
        for name, (sound, reason) in SOUND.items()
        if getattr(args, name, sound[0]) not in sound
    ]
    if not args.disable_dropout and any(isinstance(each, torch.nn.Dropout) and each.p for each in model.modules()):
        faults.append("set disable_dropout=True, since with dropout training would sample from another policy")
    if faults:
        raise InputError(f"the trainer's settings do not suit Budgets: {'; '.join(faults)}.")

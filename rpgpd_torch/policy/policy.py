"""The policy that users keep: raw observations in, probabilities or an action out."""

import copy
import hashlib
import json
import operator
import os
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor, nn

from rpgpd_torch.arrays import on_host
from rpgpd_torch.config.files import CONFIG_FILE
from rpgpd_torch.constraints import Spending
from rpgpd_torch.envs.actors import DeterministicRule, Rule
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.files import write_atomically
from rpgpd_torch.finite.model import Model
from rpgpd_torch.models.actor import Network
from rpgpd_torch.models.inputs import History
from rpgpd_torch.policy.episode import Episode, Past, Recording, read_totals, read_windows
from rpgpd_torch.policy.export import export_policy
from rpgpd_torch.policy.outputs import named_outputs
from rpgpd_torch.spaces.actions import FORBIDDEN, MASK_KEY, Actions
from rpgpd_torch.spaces.columns import plain
from rpgpd_torch.spaces.description import describe_space, is_laid_out_alike
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.tensor_files import pack

POLICY_FILE = "policy.safetensors"
POLICY_VERSION = 4

Totals = Mapping[str, Any] | None


class Draws:
    """The uniform numbers of `act`. Unless the user has asked for a seed, a pickled or forked copy draws its own.

    Otherwise every task of a process pool would repeat the same actions, and not be the certified policy.
    """

    def __init__(self) -> None:
        self.start(None)

    def start(self, seed: Any, *, is_asked_for: bool = False) -> None:
        self.generator, self.is_asked_for, self.process = np.random.default_rng(seed), is_asked_for, os.getpid()

    def __call__(self, shape: tuple[int, ...]) -> np.ndarray:
        if self.process != os.getpid() and not self.is_asked_for:
            self.start(None)
        return self.generator.random(shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self.is_asked_for:
            self.start(None)


class Masking(NamedTuple):
    """How a policy stands to action masks.

    Attributes:
        trained: Whether training had masks.
        needed: Whether it acts otherwise without them.
        in_observation: Whether it reads them from the observation.
    """

    trained: bool = False
    needed: bool = False
    in_observation: bool = False


class Policy(nn.Module):
    """A policy that samples, unless it comes from `deterministic`. Its most likely action can break the budgets.

    Args:
        network: A `Network` or a `LogitTable`.

    Attributes:
        masked: Whether it was trained with action masks, and so should be given them.
        stationary: Whether it ignores the stage, and so can run past the horizon.
        history: How many observations it sees. With more than 1 it needs the earlier steps.
        origin: Of the logs or the rows that it was learnt from, if any.
    """

    def __init__(
        self,
        network: Any,
        observations: Rows,
        actions: Actions,
        horizon: int,
        masking: Masking,
        stationary: bool,
        origin: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.network, self.observations, self.actions = network, observations, actions
        self.horizon, self.masking, self.masked = horizon, masking, masking.trained
        self.stationary, self.origin = stationary, origin
        self.spending: Spending = network.spending
        self.window: History | None = network.history
        self.history = self.window.size if self.window else 1
        self._warned = False
        self.draws = Draws()
        self.eval()

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode: with dropout on, this would not be the policy that was certified."""
        return super().train(False)

    def seed(self, seed: Any) -> None:
        """Make `act` repeatable. It never touches the global random state."""
        self.draws.start(seed, is_asked_for=True)

    def forward(
        self,
        observations: Tensor,
        stages: Tensor,
        masks: Tensor | None = None,
        totals: Tensor | None = None,
        past: Tensor | None = None,
    ) -> Tensor:
        if self.window and past is None:
            raise InputError("this policy needs a history. Call probs(), or use episode().")
        outputs = self.network(observations, 0 * stages if self.stationary else stages, totals, past, masks)
        return self._probabilities(named_outputs(self.actions.to(outputs.device), outputs, masks))

    def probs(
        self,
        observations: Iterable[Any],
        stage: int | None = None,
        action_mask: Iterable[Any] | None = None,
        *,
        totals: Totals = None,
        history: Iterable[Past] | None = None,
    ) -> Tensor:
        """Return `[n, actions]` for a sequence of raw observations, or a DataFrame, at one stage, counted from 0.

        Where each axis has a softmax of its own, the result is `[n, axis, level]`.

        Args:
            action_mask: One mask for each observation.
            totals: For each budget on single episodes, by name: what was spent before each observation.
            history: For each observation, the earlier steps of its episode, as `act` takes them.
        """
        return self._probabilities(self.distribution(observations, stage, action_mask, totals=totals, history=history))

    def distribution(
        self,
        observations: Iterable[Any],
        stage: int | None = None,
        action_mask: Iterable[Any] | None = None,
        *,
        totals: Totals = None,
        history: Iterable[Past] | None = None,
    ) -> dict[str, Tensor]:
        """Return the `probabilities` of discrete axes, and the `mean` and `deviation` of continuous ones."""
        outputs, masks = self._outputs(observations, stage, action_mask, totals, history)
        allowed = None if masks is None else torch.as_tensor(masks, device=outputs.device)
        return named_outputs(self.actions.to(outputs.device), outputs, allowed)

    def act(
        self,
        observation: Any,
        stage: int | None = None,
        action_mask: Any = None,
        *,
        totals: Totals = None,
        deterministic: bool = False,
        history: Past | None = None,
    ) -> Any:
        """Sample an action that `env.step` accepts.

        Args:
            totals: One number for each budget on single episodes.
            history: If it was trained with one: the earlier steps as (observation, action), the oldest first.
        """
        if deterministic and not self.actions.is_deterministic:
            raise InputError(
                "deterministic=True is not offered, because only the sampling policy is certified. The best policy "
                "within a budget often has to mix actions, so always taking the likeliest can break the budget. "
                "Certify policy.deterministic(), and use that. For repeatable samples, call policy.seed(0)."
            )
        given, pasts = (None if each is None else [each] for each in (action_mask, history))
        outputs, masks = self._outputs([observation], stage, given, totals, pasts)
        actions, draws = self.actions, self.draws((1, *self.actions.choice_shape))
        return actions.values(actions.sample(actions.distribution(on_host(outputs)), draws, masks))[0]

    def episode(self, *, record: bool = False) -> Episode:
        """Return what acts in one episode, and keeps its stage, totals and history. It can `record` it as logs."""
        begin = partial(Recording, self.observations, self.actions, self.distribution, self.origin, self.horizon)
        return Episode(self.act, self.spending.signals, begin() if record else None, self.history)

    def deterministic(self) -> "Policy":
        """Return the policy that takes the likeliest action, or the mean. It needs a certificate of its own."""
        interface = self.observations, self.actions.deterministic(), self.horizon, self.masking, self.stationary
        return Policy(copy.deepcopy(self.network), *interface, self.origin)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `load_policy` opens."""
        path = Path(path)
        if path.is_dir():
            raise InputError(f"{path} is a directory. Name a file, such as {path / 'deployed.safetensors'}.")
        if path.exists() and (path.parent / CONFIG_FILE).exists() and path.name.startswith((POLICY_FILE, "checkpoint")):
            raise InputError(f"{path} is a run's own file. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, pack(describe_policy(self), self.network.state_dict()))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a graph that runs without this package: ONNX if `path` ends in .onnx, `torch.export` if in .pt2."""
        facts: dict[str, Any] = {"horizon": self.horizon, "masked": self.masked, "stationary": self.stationary}
        facts |= {"policy": policy_hash(self), "deterministic": self.actions.is_deterministic}
        export_policy(self.network, self.observations, self.actions, facts, self.masking.in_observation, Path(path))

    def _outputs(
        self,
        observations: Iterable[Any],
        stage: int | None,
        action_mask: Iterable[Any] | None,
        totals: Totals,
        pasts: Iterable[Past] | None,
    ) -> tuple[Tensor, np.ndarray | None]:
        """Return the network's outputs, and the masks that have been read."""
        observations = self._listed(observations)
        encoded, masks, device = self.observations.encode(observations), None, self._device
        if action_mask is None and self.masking.in_observation and observations:
            action_mask = [each[MASK_KEY] for each in observations]
        if action_mask is not None:
            masks = np.array([self.actions.read_mask(each) for each in action_mask])
            if len(masks) != len(encoded):
                raise InputError(f"action_mask has {len(masks)} masks for {len(encoded)} observations.")
        elif self.masking.needed and not self._warned:
            self._warned = True
            warnings.warn(
                "this policy was trained and certified with action masks, but was given none. It may take forbidden "
                "actions, and its certificate does not apply. Pass action_mask.",
                stacklevel=3,
            )
        if not observations:
            return torch.empty(0, self.actions.outputs, device=device), masks
        stage, past = self._stage(stage), None
        if self.window:
            at = None if self.stationary else stage
            encoded, past = read_windows(self.window, self.observations, self.actions, encoded, pasts, at)
        stages = torch.full((len(encoded),), stage, device=device)
        spent = torch.as_tensor(read_totals(totals, self.spending.names, len(encoded)), device=device)
        with torch.no_grad():
            return self.network(torch.as_tensor(encoded, device=device), stages, spent, past, masks), masks

    def _listed(self, observations: Any) -> list[Any]:
        """Return them one by one. Where the observation is one column of a table, a whole row will do."""
        column = (self.origin or {}).get("column")
        if hasattr(observations, "iloc") and getattr(observations, "ndim", 1) == 2:
            observations = _rows_of(observations, self.observations, column)
        if not isinstance(observations, Iterable) or isinstance(observations, str | Mapping):
            raise InputError(f"probs takes a sequence of observations, found {observations!r}. Put it in a list.")
        if column is None:
            return list(observations)
        return [each[column] if hasattr(each, "keys") and column in each else each for each in observations]

    def _probabilities(self, named: dict[str, Tensor]) -> Tensor:
        if self.actions.continuous:
            raise InputError("continuous actions have no list of probabilities. Call distribution(), or act().")
        return named["probabilities"]

    @property
    def _device(self) -> torch.device:
        return next(self.parameters()).device

    def _stage(self, stage: Any) -> int:
        if self.stationary or (stage is None and self.horizon == 1):
            return 0
        if not hasattr(stage, "__index__") or not 0 <= operator.index(stage) < self.horizon:
            raise InputError(
                f"stage must be the step within the episode, from 0 to {self.horizon - 1}, found {stage!r}. "
                "For a policy that needs none and can run for ever, train with stationary=True."
            )
        return operator.index(stage)


def _rows_of(frame: Any, rows: Rows, column: str | None) -> list[Any]:
    """Return a DataFrame's rows as observations. Its columns are matched by name, if the policy's have names."""
    keys = [key for leaf in rows.leaves for key in leaf.path[:1] if isinstance(key, str)]
    names = [column] if column else keys
    if not names:
        return list(frame.to_numpy().reshape(-1, *rows.space.shape or ()))
    by_plain_name, columns = {plain(each): each for each in frame.columns}, []
    for name in names:
        if plain(name) not in by_plain_name:
            raise InputError(f"the table has no column '{name}'.{suggest(name, map(str, frame.columns))}")
        columns.append(frame[name if name in frame else by_plain_name[plain(name)]].tolist())
    return [dict(zip(names, each, strict=True)) for each in zip(*columns, strict=True)]


def describe_policy(policy: Policy) -> dict[str, Any]:
    """Return the header of a policy's file."""
    network = policy.network
    return {
        "version": POLICY_VERSION,
        "horizon": policy.horizon,
        "observations": describe_space(policy.observations.space),
        "actions": describe_space(policy.actions.space),
        "action_grid": policy.actions.grid,
        "stationary": policy.stationary,
        "deterministic": policy.actions.is_deterministic,
        "limits": policy.spending.describe(),
        "signals": policy.spending.signals,
        "masked": policy.masked,
        "needs_masks": policy.masking.needed,
        "masks_in_observation": policy.masking.in_observation,
        "origin": policy.origin,
        "encoder": network.encoder.describe() if isinstance(network, Network) else None,
        "head": network.head.sizes if isinstance(network, Network) else None,
        "history": policy.history,
        "items": network.head.items.describe() if isinstance(network, Network) and network.head.items else None,
    }


def policy_hash(policy: Policy) -> str:
    """Return a name that is the same wherever the policy is, and another once its weights or its actions change."""
    actions = policy.actions
    return hash_of(describe_space(actions.space), policy.horizon, actions.is_deterministic, policy.network.state_dict())


def hash_of(actions: dict[str, Any], horizon: int, is_deterministic: bool, weights: dict[str, Tensor]) -> str:
    facts = [actions, horizon, "deterministic"] if is_deterministic else [actions, horizon]
    digest = hashlib.sha256(json.dumps(facts).encode())
    for name, tensor in sorted(weights.items()):
        digest.update(name.encode())
        digest.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def name_of(given: Any) -> str:
    if isinstance(given, Policy):
        return f"policy {policy_hash(given)[:12]}"
    named = given.func if isinstance(given, partial) else given
    return f"'{getattr(named, '__qualname__', type(named).__qualname__).rpartition('<locals>.')[2]}'"


def subject_names(given: Any) -> dict[str, Any]:
    """Return how a certificate names what it is about."""
    if isinstance(given, Policy):
        return {"policy": policy_hash(given)}
    return {"policy": None, "controller": f"the controller {name_of(given)}"}


def require_compatible(
    policy: Policy,
    name: str,
    observations: Space,
    actions: Space,
    horizon: int = 0,
    totals: Iterable[str] | None = None,
) -> None:
    """Refuse a policy that was trained on another kind of problem. The bounds of a Box may differ.

    Args:
        horizon, totals: The problem's, and the names of its budgets on single episodes, once they are known.
    """
    for role, own, found in (("observation", policy.observations, observations), ("action", policy.actions, actions)):
        if not is_laid_out_alike(describe_space(own.space), describe_space(found)):
            raise InputError(f"{name} was trained with the {role} space {own.space}, but the environment has {found}.")
    if policy.horizon < horizon and not policy.stationary:
        raise InputError(f"{name} acts for {policy.horizon} steps, but the horizon is {horizon}. Lower it.")
    if totals is not None and not set(policy.spending.names) <= set(totals):
        raise InputError(
            f"{name} sees the totals of {policy.spending.names}, so each needs a budget on single episodes."
        )


@torch.no_grad()
def log_table(policy: Policy, model: Model) -> Tensor:
    """Return log-probabilities `[stage, action, state]` on the CPU, at the states of a known model."""
    seen = range(model.states) if model.observations is None else model.observations.tolist()
    encoded = torch.as_tensor(policy.observations.encode(seen), device=policy._device)
    totals = None if model.totals is None else model.totals.to(policy._device)
    stages = torch.arange(1 if policy.stationary else policy.horizon, device=policy._device)
    logits = [policy.network(encoded, each.expand(model.states), totals).T for each in stages]
    return model.by_stage(_effective_logits(policy, torch.stack(logits).double()).log_softmax(1).cpu())


def _effective_logits(policy: Policy, logits: Tensor) -> Tensor:
    """Return logits `[stage, action, state]`. A deterministic policy's put each action far below the one it prefers."""
    if not policy.actions.is_deterministic:
        return logits
    return FORBIDDEN * logits.argsort(dim=1, descending=True, stable=True).argsort(1).to(logits.dtype)


def table_probs(policy: Policy) -> Tensor:
    """Return the probabilities of a policy that is a table, `[stage, action, state]`."""
    return _effective_logits(policy, policy.network.get_parameter("logits")).softmax(1)


def rule_of(policy: Policy, device: torch.device, *, cached: bool) -> Rule:
    """Return its form for rollouts, moved to `device`. If `cached`, each distinct observation is encoded once."""
    rule = policy.network.rule(policy.actions, device, cached)
    return DeterministicRule(rule) if policy.actions.is_deterministic else rule

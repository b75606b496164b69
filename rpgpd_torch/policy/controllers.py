"""From whatever a user gave as a controller to one that a rollout can call."""

import copy
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
import torch
from gymnasium import Space

from rpgpd_torch.checks.recall import OwnController
from rpgpd_torch.envs.actors import Act, Chooser, Controller, DeterministicRule, EnvironmentSpec, Rule, TimeStep
from rpgpd_torch.envs.reach import CONTAINERS, find_generators, global_generators, is_own, reachable
from rpgpd_torch.envs.signals import copier
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.policy import Policy, name_of, require_compatible, rule_of
from rpgpd_torch.spaces.given import GivenActions

# The models of these libraries take batches, so they keep no state of their own between calls.
MODELS = "catboost", "lightgbm", "sb3_contrib", "sklearn", "stable_baselines3", "xgboost"
# The copies of a controller share such models, and data of more than this many items or bytes.
MOST_ITEMS = 5000
MOST_BYTES = 1_000_000
POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
FORMS = (
    "Give a function of (observation) or (observation, stage), an object with predict(), a class of either, a Policy, "
    "or a run directory"
)
NO_HISTORY = (
    "{} remembers earlier steps of its episode, and the policy sees only the latest observation. So the policy cannot "
    "act as it does, and may end worse. Set history=k, which shows the policy its last k observations and actions"
)
PREDICTS = "{} was called with deterministic=True. To certify its samples, pass a function that draws them"


@dataclass(frozen=True)
class Interface:
    """What a user's own controller is given, and what it gives back.

    Attributes:
        actions: `GivenActions`, or the like: its `read` takes an action, and its `space` names them all.
        totals: The names of the budgets on single episodes.
        mask: Returns a mask that has been read as the controller gets it.
        env: Whatever it may read, and is not its own.
    """

    actions: Any
    totals: list[str]
    mask: Callable[[np.ndarray | None], np.ndarray | None]
    env: object


def read_controller(
    given: Any, role: str, spec: EnvironmentSpec, actions: GivenActions, env: object, seed: np.random.SeedSequence
) -> Controller:
    """Return it as a rollout calls it. `role` is "controller" or "baseline". A `Policy` draws from the `seed`."""
    name = f"the {role} {name_of(given)}"
    if isinstance(given, Policy):
        require_compatible(given, name, spec.observations.space, spec.actions.space, spec.horizon, spec.spending.names)
        rule, random = rule_of(copy.deepcopy(given), torch.device("cpu"), cached=False), np.random.default_rng(seed)
        begin = partial(_sampling, given, rule, spec, random)
        return Controller(name, actions, begin, generators=[random], history=given.history)
    return own_controller(given, role, Interface(actions, spec.spending.names, partial(_end_to_end, spec), env))


def own_controller(given: Any, role: str, setting: Interface) -> Controller:
    """Read anything other than a `Policy`."""
    name = f"the {role} {name_of(given)}"
    if not callable(given) and not hasattr(given, "predict"):
        raise InputError(f"the {role} is {given!r}, which cannot be called. {FORMS}.")
    is_maker = isinstance(given, type) or (not hasattr(given, "predict") and not _parameters(given))
    try:
        example = given() if is_maker else given
    except Exception as error:
        raise InputError(f"{name} takes no observation, and cannot be built without arguments: {error}") from error
    call, owner = _caller(example, setting, name), getattr(given, "__self__", given)
    is_copied = is_own(type(owner).__module__) and not (is_maker or _reset_of(given, setting.env) or _is_shared(owner))
    fresh = copier(given, setting.env, _is_shared) if is_copied else None

    def begin(own: Any) -> Act:
        if reset := _reset_of(own, setting.env):
            reset()
        return partial(call, own, {})

    simulator = {id(each): each for _, each in reachable(env=setting.env)}
    generators = [each for each in find_generators(given=given).values() if id(each) not in simulator]
    predicts = hasattr(example, "predict") and "deterministic" in _parameters(example.predict)
    return OwnController(
        name,
        setting.actions,
        lambda: begin(given() if is_maker else fresh() if fresh else given),
        [PREDICTS.format(name)] if predicts else [],
        list(dict.fromkeys([*global_generators().values(), *generators])),
        alone=not _is_model(given),
        uncopied=(lambda: partial(begin, fresh())) if fresh else None,
        reads_simulator=any(id(each) in simulator and _may_change(each) for _, each in reachable(given=given)),
    )


def _reset_of(controller: Any, env: object) -> Callable[[], Any] | None:
    owner = getattr(controller, "__self__", controller)
    reset = getattr(owner, "reset", None)
    return reset if callable(reset) and owner is not env and not _required(reset) else None


def _is_model(part: Any) -> bool:
    return type(part).__module__.partition(".")[0] in MODELS


def _is_shared(part: Any) -> bool:
    """Whether a part of a controller is too costly to copy, would be closed by its copy, or is a sentinel."""
    if isinstance(part, np.ndarray | torch.Tensor):
        return part.nbytes > MOST_BYTES
    if isinstance(part, CONTAINERS):
        return _items(part) > MOST_ITEMS
    return _is_model(part) or hasattr(type(part), "__del__") or type(part) is object or sys.getsizeof(part) > MOST_BYTES


def _items(container: Any, depth: int = 3) -> int:
    """Estimate how many items nested containers have, from the first of each."""
    first = next(iter(container.values() if isinstance(container, dict) else container), None)
    return len(container) * (_items(first, depth - 1) if depth and isinstance(first, CONTAINERS) and first else 1)


def _may_change(part: Any) -> bool:
    return not isinstance(part, Space | FunctionType | tuple | np.dtype)


def _sampling(policy: Policy, rule: Rule, spec: EnvironmentSpec, random: np.random.Generator) -> Act:
    """Return what acts in one episode."""
    actions = policy.actions
    choose = Chooser(rule.rule if isinstance(rule, DeterministicRule) else rule, actions)
    columns = [spec.spending.names.index(each) for each in policy.spending.names]

    def act(timestep: TimeStep) -> Any:
        rows, masks = policy.observations.encode([timestep.observation]), None
        if timestep.mask is not None:
            is_alike = actions.counts == spec.actions.counts
            masks = (timestep.mask if is_alike else actions.read_mask(spec.actions.mask_by_entry(timestep.mask)))[None]
        draws = random.random((1, *actions.choice_shape))
        return actions.values(choose(rows, timestep.stage, timestep.totals[None, columns], draws, masks))[0]

    return act


def _caller(example: Any, setting: Interface, name: str) -> Callable[[Any, dict[str, Any], TimeStep], Any]:
    """Return what calls a controller like `example`, given a place for the `state` that its predict() returns."""
    predicts = hasattr(example, "predict")
    function = example.predict if predicts else example
    if not callable(function):
        raise InputError(f"{name} takes no observation, and what it builds cannot be called. {FORMS}.")
    extras: dict[str, Callable[[TimeStep, dict[str, Any]], Any]] = {
        "stage": lambda timestep, _: timestep.stage,
        "totals": lambda timestep, _: dict(zip(setting.totals, timestep.totals.tolist(), strict=True)),
        "action_mask": lambda timestep, _: setting.mask(timestep.mask),
        "action_masks": lambda timestep, _: setting.mask(timestep.mask),
    }
    if predicts:
        extras["state"] = lambda _, kept: kept.get("state")
        extras["episode_start"] = lambda timestep, _: np.array([timestep.stage == 0])
        extras["deterministic"] = lambda *_: True
    _, *others = _parameters(function) or [""]
    wanted = {each: extras[each] for each in others if each in extras}
    unknown = [each for each in _required(function) if each in others and each not in wanted]
    takes_stage = unknown == others[:1] and bool(unknown) and _parameters(function)[others[0]].kind in POSITIONAL
    if unknown and not takes_stage:
        raise InputError(f"{name} needs the arguments {', '.join(_required(function))}. {FORMS}.")

    @torch.no_grad()
    def call(own: Any, kept: dict[str, Any], timestep: TimeStep) -> Any:
        named = {each: read(timestep, kept) for each, read in wanted.items()}
        result = (own.predict if predicts else own)(*timestep[: 1 + takes_stage], **named)
        if predicts and isinstance(result, tuple) and len(result) == 2:
            result, kept["state"] = result
        return result

    return call


def _end_to_end(spec: EnvironmentSpec, mask: np.ndarray | None) -> np.ndarray | None:
    return None if mask is None else np.concatenate(spec.actions.mask_by_entry(mask))


def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    """A function that is built in may not tell, and is then taken to have one."""
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:
        return {"observation": inspect.Parameter("observation", inspect.Parameter.POSITIONAL_ONLY)}


def _required(function: Any) -> list[str]:
    named = (*POSITIONAL, inspect.Parameter.KEYWORD_ONLY)
    return [name for name, each in _parameters(function).items() if each.default is each.empty and each.kind in named]

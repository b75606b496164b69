"""`RPGPD`, the public face of the loop."""

import os
from collections.abc import Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any, Self

from rpgpd_torch import references
from rpgpd_torch.config import OBJECTS, Amount, CertificateConfig, Config, Settings, validate
from rpgpd_torch.config_file import describe, load_config, open_constraints, open_env, open_problem, with_overrides
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.problem import EnvSource, Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.certificate import Certificate
from rpgpd_torch.learner import Learner
from rpgpd_torch.metrics import Callback
from rpgpd_torch.policy import Policy
from rpgpd_torch.runs.checkpoint import Checkpoint, read_checkpoint
from rpgpd_torch.runs.directory import RunDirectory, require_run
from rpgpd_torch.runs.recorder import Recorder

# What may change when a run is resumed. The rest is part of what the checkpoint means.
CHANGEABLE = (
    *Amount.model_fields,
    *("device", "checkpoint_seconds", "num_envs", "workers", "engine", "ray_address", "certificate", "import_paths"),
)


class RPGPD:
    """Learns one policy that earns the most reward within the constraints.

    Args:
        env: A Gymnasium id, a function without arguments that returns an environment, or a `FiniteCMDP`.
        out: A new directory for the config, curves, checkpoint, policy and report. Without it nothing is written.
        runs: Independent runs to train in one batch, for a `FiniteCMDP` or with `simulate=True`.
        settings: Any learning key of a config file: `horizon`, `seed`, `device`, `features` and so on.
            `features` may also be your own `nn.Module`, which is trained in place.
    """

    def __init__(
        self,
        env: EnvSource,
        constraints: Sequence[Constraint],
        *,
        out: str | os.PathLike[str] | None = None,
        runs: int = 1,
        **settings: Any,
    ) -> None:
        objects = {key: settings[key] for key in OBJECTS if callable(settings.get(key))}
        if isinstance(settings.get("pretrained"), os.PathLike):
            settings["pretrained"] = os.fspath(settings["pretrained"])
        chosen = validate(Settings, settings | {key: references.name_of(each) for key, each in objects.items()})
        if not isinstance(runs, int) or runs < 1 or (runs > 1 and out is not None):
            raise InputError(f"runs must be a positive integer, and 1 when out is given; found {runs!r}.")
        directory = None if out is None else RunDirectory(Path(out))
        problem = Problem(env, constraints, chosen)
        self._start(problem, describe(env, constraints, chosen, list(objects.values())), objects, directory, runs)

    @classmethod
    def resume(
        cls,
        run_dir: str | os.PathLike[str],
        env: EnvSource | None = None,
        constraints: Sequence[Constraint] | None = None,
        **settings: Any,
    ) -> Self:
        """Open a run at its checkpoint. Then `learn()` finishes it as configured, and `learn(steps)` adds to it.

        Args:
            env, constraints: Needed only if the run's config could not name them, as with a lambda.
            settings: Likewise `features` and `function_class`; and `device`, `workers` and other keys that do
                not change what is learnt.
        """
        objects = {key: settings.pop(key) for key in OBJECTS if callable(settings.get(key))}
        config = with_overrides(load_config(require_run(Path(run_dir))), settings)
        return cls._resume(Path(run_dir), config, env, constraints, objects)

    @classmethod
    def _resume(
        cls,
        path: Path,
        config: Config,
        env: EnvSource | None = None,
        constraints: Sequence[Constraint] | None = None,
        objects: dict[str, Any] | None = None,
    ) -> Self:
        directory, saved = RunDirectory(path, existing=True), load_config(require_run(path))
        with directory.held():
            checkpoint = read_checkpoint(path)
        problem = Problem(open_env(config) if env is None else env, constraints or open_constraints(config), config)
        _require_same_run(saved, config, problem.constraints)
        agent = cls.__new__(cls)
        agent._start(problem, config, objects or {}, directory, 1, checkpoint)
        return agent

    @classmethod
    def _from_config(cls, config: Config, out: Path | None = None, runs: int = 1) -> Self:
        agent, directory = cls.__new__(cls), None if out is None else RunDirectory(out)
        agent._start(Problem(*open_problem(config), config), config, {}, directory, runs)
        return agent

    def _start(
        self,
        problem: Problem,
        config: Config,
        objects: dict[str, Any],
        directory: RunDirectory | None,
        runs: int,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        named = [
            objects[key] if key in objects else references.follow(getattr(config, key), key, config.import_paths)
            for key in OBJECTS
        ]
        features, function_class = (each if callable(each) else None for each in named)
        if config.function_class and not function_class:
            raise InputError(
                f"function_class: should look like 'my_module:my_function', found {config.function_class!r}."
            )
        encoder = checkpoint.policy["encoder"] if checkpoint else None
        self._learner = Learner(problem, config, runs, features, function_class, encoder)
        self._config = config.model_copy(update=dict(self._learner.settings))
        self._recorder = None if directory is None else Recorder(directory, self._learner, checkpoint)

    def learn(
        self,
        steps: int | None = None,
        *,
        episodes: int | None = None,
        updates: int | None = None,
        callback: Callback | None = None,
    ) -> Self:
        """Train for that much more. Each call explores first and then settles, so prefer one long call.

        Without an amount, finish what an earlier call or a resumed run had been given.

        Args:
            callback: Called with the `Metrics` of every update.
        """
        self._learn(validate(Amount, {"steps": steps, "episodes": episodes, "updates": updates}), callback)
        if self._recorder is not None:
            self._recorder.write_results(report=True)
        return self

    def _finish(self, callback: Callback | None = None) -> Certificate:
        """Do what the config says: train, then certify."""
        with self._recorder.directory.held() if self._recorder else nullcontext():
            self._learn(Amount(), callback)
            return self.certify(self._config.certificate.episodes, self._config.certificate.confidence)

    def _learn(self, more: Amount, callback: Callback | None) -> None:
        allowance = self._learner.allow_more(more) if more.given() else self._learner.allow_up_to(self._config)
        self._config = self._config.model_copy(update=dict(allowance.total))
        with closing(self._learner.train(allowance)) as updates:
            if self._recorder is not None:
                self._recorder.record(updates, self._config, callback)
                return
            for metrics in updates:
                if callback is not None:
                    callback(metrics)

    @property
    def policy(self) -> Policy:
        """A frozen copy of the current policy."""
        return self._learner.policies[0]

    @property
    def policies(self) -> list[Policy]:
        """The policy of each of the `runs`."""
        return self._learner.policies

    def certify(self, episodes: int | None = None, confidence: float = 0.95, *, run: int = 0) -> Certificate:
        """Play fresh episodes with the frozen, sampling policy, and judge every budget.

        Args:
            episodes: Play exactly this many. By default the trial stops once the verdict is clear.
            run: Which of the `runs` to certify.
        """
        request = validate(CertificateConfig, {"episodes": episodes, "confidence": confidence})
        if run not in range(self._learner.runs):
            raise InputError(f"run must be from 0 to {self._learner.runs - 1}, found {run!r}.")
        certificate = self._learner.certify(request, run)
        if self._recorder is not None and self._recorder.directory.claimed:
            self._recorder.write_results(report=True)
        return certificate


def _require_same_run(saved: Config, config: Config, constraints: Sequence[Constraint]) -> None:
    """Where code lives may change, as may the keys in `CHANGEABLE`."""
    for key in Settings.model_fields.keys() - set(CHANGEABLE):
        before, now = getattr(saved, key), getattr(config, key)
        if before != now and not (key in OBJECTS and references.is_reference(before) and references.is_reference(now)):
            raise InputError(f"{key} cannot change when a run is resumed. These can: {', '.join(CHANGEABLE)}.")
    before, now = (
        [(each.name, each.at_most, each.at_least) for each in side] for side in (saved.constraints, constraints)
    )
    if before != now:
        raise InputError(f"the constraints cannot change when a run is resumed: it has {before}, but was given {now}.")

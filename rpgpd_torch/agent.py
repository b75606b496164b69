"""`RPGPD`, the public face of the loop."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.source import EnvSource
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.logs import Logs
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.runs.directory import RunDirectory
from rpgpd_torch.runs.logged import describe_logs
from rpgpd_torch.runs.run import Run
from rpgpd_torch.settings import references
from rpgpd_torch.settings.files import load_config, require_run, with_overrides
from rpgpd_torch.settings.objects import describe
from rpgpd_torch.settings.schema import OBJECTS, Amount, CertificateConfig, Settings, validate
from rpgpd_torch.training.metrics import Callback
from rpgpd_torch.training.problem import distinct
from rpgpd_torch.training.progress import Progress


class RPGPD:
    """Learns one policy that earns the most reward within the constraints.

    Args:
        env: A Gymnasium id, an environment, a function without arguments that builds one, a `FiniteCMDP`,
            or what `read_logs` returns.
            A function is faster than an environment, since many copies can then be played at once.
        out: A new directory for the config, curves, checkpoint, policy and report. Without it nothing is written.
        runs: Independent runs to train in one batch, for a `FiniteCMDP` or with `simulate=True`.
        settings: Any learning key of a config file: `horizon`, `seed`, `device`, `features` and so on.
            `features` may also be your own `nn.Module`, which is trained in place. `start_from` is an earlier
            run's directory, whose policy this one begins with. `baseline` is a controller, as `certify` takes one,
            which training begins from and the certificate compares with.
    """

    def __init__(
        self,
        env: EnvSource | Logs,
        constraints: Sequence[Constraint],
        *,
        out: str | os.PathLike[str] | None = None,
        runs: int = 1,
        **settings: Any,
    ) -> None:
        objects = _taken_objects(settings)
        for key in ("pretrained", "start_from"):
            if isinstance(settings.get(key), os.PathLike):
                settings[key] = os.fspath(settings[key])
        chosen = validate(Settings, settings | {key: references.name_of(each) for key, each in objects.items()})
        if not isinstance(runs, int) or runs < 1 or (runs > 1 and out is not None):
            raise InputError(f"runs must be a positive integer, and 1 when out is given; found {runs!r}.")
        directory = None if out is None else RunDirectory(Path(out))
        named = describe_logs(env) if isinstance(env, Logs) else env
        config = describe(named, distinct(constraints), chosen, list(objects.values()))
        self._run = Run.of(env, constraints, config, objects, directory, runs)

    @classmethod
    def resume(
        cls,
        run_dir: str | os.PathLike[str],
        env: EnvSource | Logs | None = None,
        constraints: Sequence[Constraint] | None = None,
        *,
        code_moved: bool = False,
        **settings: Any,
    ) -> Self:
        """Open a run at its checkpoint. Then `learn()` finishes it as configured, and `learn(steps)` adds to it.

        This imports the code that the run's config names, so resume only a run that you trust.

        Args:
            env, constraints: Needed only if the run's config could not name them, as with a lambda.
            code_moved: Your word that the environment, the signals, the baseline and your modules are the same, where
                they seem to have changed.
            settings: Likewise `features`, `function_class`, `action_map` and `baseline`; and `device`, `workers` and
                other keys that do not change what is learnt.
        """
        objects = _taken_objects(settings)
        config = with_overrides(load_config(require_run(Path(run_dir))), settings)
        agent = cls.__new__(cls)
        agent._run = Run.resume(Path(run_dir), config, env, constraints, objects, code_moved)
        return agent

    def learn(
        self,
        steps: int | None = None,
        *,
        episodes: int | None = None,
        updates: int | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Train for that much more. Each call explores first and then settles, so prefer one long call.

        Without an amount, finish what an earlier call or a resumed run had been given. Logs need none.

        Args:
            callback: Called with the `Metrics` of every update. It ends training early by calling their `stop()`.
            progress: Whether to show it. By default a bar is drawn in a terminal or a notebook.
        """
        self._run.progress = Progress(progress)
        self._run.learn(validate(Amount, {"steps": steps, "episodes": episodes, "updates": updates}), callback)
        return self

    @property
    def policy(self) -> Policy:
        """A frozen copy of the current policy."""
        return self._run.learner.policies[0]

    @property
    def policies(self) -> list[Policy]:
        """The policy of each of the `runs`."""
        return self._run.learner.policies

    def certify(
        self,
        episodes: int | None = None,
        confidence: float = 0.95,
        *,
        run: int = 0,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Certificate:
        """Play fresh episodes with the frozen, sampling policy, and judge every budget.

        A run on logs is judged on their held-out episodes instead.

        Args:
            episodes: Play exactly this many. By default the trial stops once the verdict is clear.
            run: Which of the `runs` to certify.
            seed: Repeats a trial. By default each call plays new episodes.
            progress: As in `learn`.
        """
        request = validate(CertificateConfig, {"episodes": episodes, "confidence": confidence})
        self._run.progress = Progress(progress)
        chosen = None if seed is None else validate(Settings, {"seed": seed}).seed
        return self._run.certify(request, self._existing(run), chosen)

    def set_attr(self, name: str, value: Any) -> None:
        """Change a setting of the environment in every copy and on every worker, between calls or from a callback.

        Args:
            name: An attribute of the environment or of a wrapper, or a path into one, such as `config.gravity`.
        """
        self._run.set_attr(name, value)

    def exact(self, *, run: int = 0) -> dict[str, Any] | None:
        """Return the policy's exact return and totals beside the optimum, or None if the model is not known."""
        return self._run.learner.exact(self._existing(run))

    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` holds: what was spent, the multipliers, exact figures and the certificate."""
        return self._run.summary()

    def close(self) -> None:
        """Close a copy of the environment that was kept open, as with `num_envs=1`. Your own instance stays open."""
        if self._run.problem.source is not None:
            self._run.problem.source.close()

    def _existing(self, run: int) -> int:
        if run not in range(self._run.learner.runs):
            raise InputError(f"run must be from 0 to {self._run.learner.runs - 1}, found {run!r}.")
        return run


def _taken_objects(settings: dict[str, Any]) -> dict[str, Any]:
    """Take out the settings that are objects, and not names. A baseline's path is made to hold from anywhere."""
    objects = {key: settings.pop(key) for key in OBJECTS if callable(settings.get(key))}
    if not isinstance(settings.get("action_features"), str | None):
        objects["action_features"] = settings.pop("action_features")
    if isinstance(baseline := settings.get("baseline"), str | os.PathLike):
        settings["baseline"] = str(Path(baseline).resolve()) if Path(baseline).exists() else os.fspath(baseline)
    elif baseline is not None:
        objects["baseline"] = settings.pop("baseline")
    return objects

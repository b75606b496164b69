"""`RPGPD`, the one driver: it trains a run, and certifies its policy."""

import os
import secrets
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, Self

from rpgpd_torch.algorithms.algorithm import Callback
from rpgpd_torch.certification.attempts import count_attempt
from rpgpd_torch.certification.causes import CALLS, COMMANDS, Experience
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.trial import Trial
from rpgpd_torch.config import references
from rpgpd_torch.config.constraints import open_constraints
from rpgpd_torch.config.files import load_config, require_run, with_overrides
from rpgpd_torch.config.schema import OBJECTS, Amount, CertificateConfig, Config, Settings, validate
from rpgpd_torch.constraints import Constraint, distinct
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.actor import NetworkActor
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.progress import Progress
from rpgpd_torch.runs.beginning import begin
from rpgpd_torch.runs.directory import RunDirectory
from rpgpd_torch.runs.opening import Given, names_of, open_given
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.runs.run import Run
from rpgpd_torch.runs.saved_run import reopen
from rpgpd_torch.sources.fingerprint import as_literals
from rpgpd_torch.streams import trial_stream


class RPGPD:
    """Learns one policy that earns the most reward within the constraints.

    Args:
        env: A Gymnasium id, an environment, a function without arguments that builds one, a `FiniteCMDP`,
            or what `read_logs` or `read_rows` returns.
            A function is faster than an environment, since many copies can then be played at once.
        out: A new directory for the config, curves, checkpoint, policy and report. Without it nothing is written.
        runs: Independent runs to train in one batch, for a `FiniteCMDP` or with `simulate=True`.
        settings: Any learning key of a config file: `horizon`, `seed`, `device`, `features` and so on.
            `features` may also be your own `nn.Module`, which is trained in place. `start_from` is an earlier
            run's directory, whose policy this one begins with. `baseline` is a controller, as `certify` takes one,
            which training begins from and the certificate compares with.
    """

    _has_warned = False

    def __init__(
        self,
        env: Given,
        constraints: Sequence[Constraint],
        *,
        out: str | os.PathLike[str] | None = None,
        runs: int = 1,
        **settings: Any,
    ) -> None:
        objects = _taken_objects(settings)
        chosen = validate(Settings, settings | {key: references.name_of(each) for key, each in objects.items()})
        if not isinstance(runs, int) or runs < 1 or (runs > 1 and out is not None):
            raise InputError(f"runs must be a positive integer, and 1 when out is given; found {runs!r}.")
        config = validate(Config, chosen.model_dump() | names_of(env, distinct(constraints), objects))
        directory = None if out is None else RunDirectory(Path(out))
        self._run, self._recorder = begin(env, constraints, config, objects, directory, runs)
        self._process = os.getpid()

    @classmethod
    def resume(
        cls,
        run_dir: str | os.PathLike[str],
        env: Given | None = None,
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
        saved = load_config(require_run(Path(run_dir)))
        config = with_overrides(saved, settings)
        return cls._of(*reopen(Path(run_dir), saved, config, env, constraints, objects, code_moved))

    @classmethod
    def _of(cls, run: Run, recorder: Recorder | None) -> Self:
        agent = cls.__new__(cls)
        agent._run, agent._recorder, agent._process = run, recorder, os.getpid()
        return agent

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _process=None)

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

        Without an amount, finish what an earlier call or a resumed run had been given. Logs and rows need none.

        Args:
            callback: Called with the `Metrics` of every update. It ends training early by calling their `stop()`.
            progress: Whether to show it. By default a bar is drawn in a terminal or a notebook.
        """
        run, shown = self._run, Progress(progress)
        source, algorithm, names = run.source, run.algorithm, [each.name for each in run.source.constraints]
        allowance = run.allow(validate(Amount, {"steps": steps, "episodes": episodes, "updates": updates}))
        with ExitStack() as stack:
            show = stack.enter_context(shown.of_training(names))
            recorded = stack.enter_context(self._recorder.recording()) if self._recorder else nullcontext
            if not allowance.affordable(run.spent):
                return self
            stack.enter_context(source.training(lambda: self.policy, allowance.most_steps))
            while allowance.affordable(run.spent):
                began = time.perf_counter()
                metrics = run.account(algorithm.update(allowance), allowance, time.perf_counter() - began)
                with recorded(metrics):
                    means = [float(metrics.reward[0]), *metrics.totals[0].tolist()]
                    show(1.0 if metrics.last else metrics.progress, metrics.steps, means)
                    self._check_answer(callback(metrics) if callback else None)
                if metrics.stopped:
                    break
        if algorithm.baseline and not allowance.affordable(run.spent):
            algorithm.baseline.warn_if_alone(run.spent.episodes)
        return self

    @property
    def policy(self) -> Policy:
        """A frozen copy of the current policy."""
        return self._run.policies[0]

    @property
    def policies(self) -> list[Policy]:
        """The policy of each of the `runs`."""
        return self._run.policies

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

        A run on logs or rows is judged on their held-out episodes instead, and takes no `episodes` or `seed`.

        Args:
            episodes: Play exactly this many. By default the trial stops once the verdict is clear.
            run: Which of the `runs` to certify.
            seed: Repeats a trial. By default each call plays new episodes.
            progress: As in `learn`.
        """
        request = validate(CertificateConfig, {"episodes": episodes, "confidence": confidence})
        seed = None if seed is None else validate(Settings, {"seed": seed}).seed
        own, policy, shown = self._run, self._policy_of(run), Progress(progress)
        own.source.require_request(policy, request, seed)
        recorder = self._recorder if self._recorder and self._recorder.directory.claimed else None
        known = max(own.trials, own.certificate.attempt if own.certificate else 0)
        own.trials = count_attempt(recorder.directory.path, known) if recorder else known + 1
        drawn = seed
        if recorder is None and seed is None and self._process != os.getpid():
            drawn = secrets.randbits(63)  # A copy would repeat the episodes of the original's certificates.
        training, actor = Experience(own.spent.episodes, own.spent.steps, own.records(run)), own.algorithm.actor
        trial = Trial(
            request=request,
            draws=trial_stream(own.settings.seed, own.trials, drawn),
            seed=seed,
            training=training,
            device=own.device,
            progress=shown,
            advice=COMMANDS if recorder and _is_named(own.config) else CALLS,
            baseline=own.baseline,
            cached=isinstance(actor, NetworkActor) and actor.features.has_front,
            attempt=own.trials,
        )
        names = [each.name for each in own.config.constraints]
        own.certificate = own.algorithm.annotated(own.source.certify(policy, trial), names)
        if recorder:
            recorder.write_certificate()
        return own.certificate

    def set_attr(self, name: str, value: Any) -> None:
        """Change a setting of the environment in every copy and on every worker, between calls or from a callback.

        Args:
            name: An attribute of the environment or of a wrapper, or a path into one, such as `config.gravity`.
        """
        if not isinstance(name, str):
            raise InputError(f"set_attr takes the name of an attribute, found {name!r}.")
        if self._recorder and not as_literals({name: value}):
            raise InputError(
                f"the value of '{name}' must be a number, text, or a list, tuple or dict of those, so that the run can "
                f"store it for a resume; found {value!r}."
            )
        self._run.source.set_attr(name, value)

    def exact(self, *, run: int = 0) -> dict[str, Any] | None:
        """Return the policy's exact return and totals beside the optimum, or None if the model is not known."""
        return self._run.source.exact(self._policy_of(run))

    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` holds: what was spent, the multipliers, exact figures and the certificate."""
        return self._run.summary()

    def close(self) -> None:
        """Close a copy of the environment that was kept open, as with `num_envs=1`. Your own instance stays open."""
        self._run.source.close()

    def _policy_of(self, run: int) -> Policy:
        if run not in range(self._run.runs):
            raise InputError(f"run must be from 0 to {self._run.runs - 1}, found {run!r}.")
        return self.policies[run]

    def _check_answer(self, answer: object) -> None:
        """Other libraries stop when a callback returns False."""
        is_flag = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
        if is_flag and not self._has_warned and getattr(answer, "ndim", 0) == 0 and not answer:
            self._has_warned = True
            warnings.warn(
                "the callback returned False, but its return value is ignored. To end training early and keep the "
                "result, call metrics.stop() in it.",
                stacklevel=1,
            )


def from_config(config: Config, out: Path | None = None, runs: int = 1) -> RPGPD:
    """Begin the run that a config describes."""
    directory = None if out is None else RunDirectory(out)
    return RPGPD._of(*begin(open_given(config), open_constraints(config), config, {}, directory, runs))


def resumed(path: Path, config: Config, code_moved: bool) -> RPGPD:
    """Open a run at its checkpoint. `config` is its own, with any overrides."""
    return RPGPD._of(*reopen(path, load_config(require_run(path)), config, None, None, {}, code_moved))


def finish(agent: RPGPD, progress: bool = False) -> Certificate:
    """Do what the run's config says: train, then certify."""
    request = agent._run.config.certificate
    with agent._recorder.directory.held() if agent._recorder else nullcontext():
        return agent.learn(progress=progress).certify(request.episodes, request.confidence, progress=progress)


def _is_named(config: Config) -> bool:
    """Whether a command can open the run: all its code has names."""
    names = [config.env_name, config.features, config.function_class, config.action_map, config.baseline]
    names += [name for each in config.constraints for name in (each.signal, each.per)]
    return references.UNNAMED not in names


def _taken_objects(settings: dict[str, Any]) -> dict[str, Any]:
    """Take out the settings that are objects, and not names. A baseline's path is made to hold from anywhere."""
    for key in ("pretrained", "start_from", "baseline"):
        if isinstance(settings.get(key), os.PathLike):
            settings[key] = os.fspath(settings[key])
    objects = {key: settings.pop(key) for key in OBJECTS if callable(settings.get(key))}
    for key in ("action_features", "baseline"):
        if not isinstance(settings.get(key), str | None):
            objects[key] = settings.pop(key)
    if (baseline := settings.get("baseline")) and Path(baseline).exists():
        settings["baseline"] = str(Path(baseline).resolve())
    return objects

"""Certifying any controller, with no run of its own."""

import copy
import secrets
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from rpgpd_torch.algorithms.settings import choose_device
from rpgpd_torch.certification.causes import Advice, Experience
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.trial import Trial
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import CertificateConfig, Settings, validate
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.progress import Progress
from rpgpd_torch.runs.opening import Given, open_controller, source_type
from rpgpd_torch.sources.source import PLAYING
from rpgpd_torch.streams import Stream, stream

ADVICE = Advice("certify(..., episodes={episodes})", "")


def certify(
    controller: Any,
    env: Given,
    constraints: Sequence[Constraint],
    *,
    baseline: Any = None,
    horizon: int | None = None,
    episodes: int | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    reward_range: tuple[float, float] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Certificate:
    """Play fresh episodes with any controller, and judge every budget.

    With logs as the `env`, their held-out episodes are the evidence, and the behaviour policy is the default baseline.
    With rows it is their held-out ones, and the controller may also be a classifier in the manner of scikit-learn.

    Args:
        controller: A function of `observation` or of `observation, stage`; an object with `predict`; a class of
            either; a `Policy`; a run directory. Any but a policy plays one episode at a time.
        baseline: Another of those. The certificate's `improvement` then bounds the gain in return over it.
        episodes: Play exactly this many. By default the trial stops once the verdict is clear.
        seed: Repeats a trial. By default each call plays new episodes.
        reward_range: The least and the most that an episode can return. A return outside it is an error, and without
            it the gain's bounds are approximate.
        settings: The config keys that say how an environment is played, such as `num_envs`.
    """
    for key in settings.keys() - set(PLAYING):
        hint = suggest(key, [*PLAYING, "baseline", "horizon", "episodes", "confidence", "seed", "reward_range"])
        raise InputError(f"certify has no argument '{key}'.{hint or ' Its settings are ' + ', '.join(PLAYING) + '.'}")
    settings |= {"horizon": horizon, "reward_range": reward_range, "seed": seed or 0}
    chosen = validate(Settings, settings | {"baseline": None if baseline is None else UNNAMED})
    request = validate(CertificateConfig, {"episodes": episodes, "confidence": confidence})
    opened = open_controller(controller, "controller"), open_controller(baseline, "baseline")
    seed = None if seed is None else chosen.seed
    return certify_opened(*opened, env, constraints, chosen, request, seed, Progress(progress), ADVICE)


def certify_opened(
    controller: Any,
    baseline: Any,
    given: Given,
    constraints: Sequence[Constraint],
    settings: Settings,
    request: CertificateConfig,
    seed: int | None,
    progress: Progress,
    advice: Advice,
) -> Certificate:
    """Open the source that is `given` for a controller and a baseline that have been opened, and certify on it."""
    if isinstance(controller, Policy):
        controller = copy.deepcopy(controller)  # It may be moved to a device.
    with closing(source_type(given).for_controller(given, constraints, settings, controller)) as source:
        draws = stream(secrets.randbits(63) if seed is None else seed, Stream.EVALUATING)
        training = Experience.unknown(len(source.constraints))
        device = choose_device(settings.device, source.table_size)
        return source.certify(controller, Trial(request, draws, seed, training, device, progress, advice, baseline))

"""Sampling a known model with tensors, for many independent runs at once."""

from collections.abc import Iterator
from itertools import chain, islice, repeat

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from rpgpd_torch.finite.model import Model
from rpgpd_torch.streams import torch_generator

# Whether all episodes are over is asked once in this many stages, since on a device asking waits for it.
STAGES_UNASKED = 128


class ModelSampler:
    """Rolls out a table `[run, stage, action, state]` in a model, on the model's device."""

    def __init__(self, model: Model, seed: np.random.SeedSequence) -> None:
        self.model = model
        device = model.initial.device
        self.generator = torch_generator(seed, device)
        self.source = torch.arange(model.actions * model.states, device=device).repeat(len(model.successor))
        self.thresholds = model.by_stage(
            rearrange(model.probability.cumsum(1), "stage outcome action state -> stage (action state) outcome")
        )
        self.signals = model.by_stage(rearrange(model.signals_by_outcome(), "stage signal ... -> stage (...) signal"))

    def roll_out(self, policy: Tensor, episodes: int) -> tuple[np.ndarray, int]:
        """Return the first run's signals `[stage, episode, signal]`, 0 after an episode's end, and its steps."""
        running, _, _, signals = self._episodes(policy, episodes)
        return signals[:, 0].cpu().numpy(), int(running[:, 0].sum())

    def _episodes(self, policy: Tensor, episodes: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return whether each step happened, its pair, its target and its signals: `[stage, run, episode]`."""
        model, shape = self.model, (len(policy), episodes)
        state = torch.multinomial(model.initial.expand(len(policy), -1), episodes, True, generator=self.generator)
        running = torch.ones_like(state, dtype=torch.bool)
        steps = []
        for stage, rule in enumerate(self._rules(policy)):
            first, second = self._uniform((2, *shape))
            probabilities = rule.gather(2, state[:, None].expand(-1, model.actions - 1, -1))
            source = (probabilities.cumsum(1) <= first[:, None]).sum(1) * model.states + state
            outcome = (self.thresholds[stage][source][..., :-1] <= second[..., None]).sum(-1)
            edge = outcome * (model.actions * model.states) + source
            target = model.successor.take(edge)
            steps.append((running, source, target, self.signals[stage][edge]))
            running = running & (target < model.states)
            state = target.clamp(max=model.states - 1)
            if (stage + 1) % STAGES_UNASKED == 0 and not running.any():
                break
        running, source, target, signals = (torch.stack(each) for each in zip(*steps, strict=True))
        if model.bernoulli:
            signals = (self._uniform(signals.shape) < signals).double()
        return running, source, target, signals * running[..., None]

    def _rules(self, policy: Tensor) -> Iterator[Tensor]:
        return islice(chain(policy.unbind(1), repeat(policy[:, -1])), self.model.horizon)

    def _uniform(self, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.source.device)

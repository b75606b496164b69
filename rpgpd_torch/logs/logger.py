"""Estimating the logger's chances, where they were not logged: a small classifier of its actions."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.logs.choices import Choices
from rpgpd_torch.logs.logs import Logs, Part
from rpgpd_torch.streams import borrowed_global_state

WIDTH, RATE, MINIBATCH = 64, 3e-3, 256
# It is fitted in rounds of updates, until that many in a row have not improved it on rows that are set aside.
ROUND, PATIENCE, MOST_ROUNDS, SET_ASIDE = 25, 4, 200, 10_000


class Classifier(nn.Module):
    """It holds the inputs of all the `parts`, and takes positions among their steps."""

    def __init__(self, logs: Logs, parts: list[Part], actions: int) -> None:
        super().__init__()
        rows, stages = (np.concatenate([getattr(each, name) for each in parts]) for name in ("rows", "stages"))
        columns = [stages, *(each[rows] for each in logs.observations.values())]
        numbers = np.stack([each for each in columns if each.dtype != object], axis=1, dtype=float)
        self.numbers = torch.tensor((numbers - numbers.mean(0)) / (numbers.std(0) + 1e-12)).float().clamp(-5, 5)
        texts = [np.unique(each.astype(str), return_inverse=True)[1] for each in columns if each.dtype == object]
        self.categories = [torch.tensor(each) for each in texts]
        self.first, self.last = nn.Linear(numbers.shape[1], WIDTH), nn.Linear(WIDTH, actions)
        self.embeddings = nn.ModuleList(nn.Embedding(each.max() + 1, WIDTH) for each in texts)
        for each in self.embeddings.parameters():
            nn.init.zeros_(each)

    def forward(self, steps: Tensor) -> Tensor:
        hidden = self.first(self.numbers[steps])
        for embedding, codes in zip(self.embeddings, self.categories, strict=True):
            hidden = hidden + embedding(codes[steps])
        return self.last(hidden.relu())


def estimated_chances(logs: Logs, choices: Choices, judged: Part) -> np.ndarray:
    """Return `[step]`, for the actions of the `judged` episodes. No outcome is read, so they are fitted too."""
    with borrowed_global_state(np.random.SeedSequence(0)), torch.device("cpu"), torch.enable_grad():
        model = Classifier(logs, [judged, logs.training], len(choices))
        actions = torch.tensor(choices.logged[np.r_[judged.rows, logs.training.rows]])
        order = torch.randperm(len(actions))
        aside, fitted = order[: min(len(order) // 5 + 1, SET_ASIDE)], order[min(len(order) // 5, SET_ASIDE) :]
        optimiser, losses, best = torch.optim.AdamW(model.parameters(), RATE), list[float](), model.state_dict()
        while len(losses) < MOST_ROUNDS and (len(losses) <= PATIENCE or min(losses[-PATIENCE:]) == min(losses)):
            for steps in fitted[torch.randint(len(fitted), (ROUND, MINIBATCH))]:
                optimiser.zero_grad()
                nn.functional.cross_entropy(model(steps), actions[steps]).backward()
                optimiser.step()
            losses.append(nn.functional.cross_entropy(model(aside), actions[aside]).item())
            best = copy.deepcopy(model.state_dict()) if losses[-1] == min(losses) else best
    model.load_state_dict(best)
    with torch.no_grad():
        pieces = torch.arange(len(judged.rows), device="cpu").split(SET_ASIDE)
        return torch.cat(
            [model(each).double().softmax(1).gather(1, actions[each, None])[:, 0] for each in pieces]
        ).numpy()

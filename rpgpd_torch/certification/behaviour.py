"""A small classifier of the logged actions: to estimate their probabilities, or to find where stated ones are wrong."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.data.split import bits_of
from rpgpd_torch.spaces.columns import Quantity
from rpgpd_torch.streams import borrowed_global_state

WIDTH = 64
RATE = 3e-3
MINIBATCH = 256
# It is fitted in rounds of updates, until `PATIENCE` rounds in a row have not lowered its loss by `GAIN` on steps
# that are set aside.
GAIN = 0.002
ROUND = 25
PATIENCE = 4
MOST_ROUNDS = 200
SET_ASIDE = 10_000


class Classifier(nn.Module):
    """It holds the inputs of all the logged steps, and takes positions among them."""

    def __init__(self, logs: Logs, actions: int) -> None:
        super().__init__()
        part, columns = logs.episodes, [logs.table[name] for name in logs.observations]
        labelled = [each for each in columns if each.kind in ("category", "text")]
        measured = [each.quantities[part.rows] for each in columns if each not in labelled]
        filled = (Quantity.like(each, "number", False).inputs(each) for each in measured)
        numbers = np.stack([part.stages, *filled], axis=1, dtype=float)
        self.numbers = torch.tensor((numbers - numbers.mean(0)) / (numbers.std(0) + 1e-12)).float().clamp(-5, 5)
        codes = [np.unique(bits_of(each)[part.rows], return_inverse=True)[1] for each in labelled]
        self.categories = [torch.tensor(each) for each in codes]
        self.first, self.last = nn.Linear(numbers.shape[1], WIDTH), nn.Linear(WIDTH, actions)
        self.embeddings = nn.ModuleList(nn.Embedding(each.max() + 1, WIDTH) for each in codes)
        for each in self.embeddings.parameters():
            nn.init.zeros_(each)

    def forward(self, steps: Tensor) -> Tensor:
        hidden = self.first(self.numbers[steps])
        for embedding, codes in zip(self.embeddings, self.categories, strict=True):
            hidden = hidden + embedding(codes[steps])
        return self.last(hidden.relu())


def estimated_probabilities(logs: Logs, choices: Choices) -> np.ndarray:
    """Return that of each row's action. No outcome is read, so the held-out rows are fitted too."""
    rows, found = logs.episodes.rows, np.empty(len(logs.rewards))
    steps, actions = torch.arange(len(rows), device="cpu"), torch.tensor(choices.logged[rows], device="cpu")
    model = _fitted(logs, choices, steps, np.ones(len(rows)))
    pieces = (model(each).double().softmax(1).gather(1, actions[each, None])[:, 0] for each in steps.split(SET_ASIDE))
    found[rows] = torch.cat(list(pieces)).numpy()
    return found


def estimated_behaviour(logs: Logs, choices: Choices) -> np.ndarray:
    """Return `[step, action]`, at the steps of the `episodes`."""
    steps = torch.arange(len(logs.episodes.rows), device="cpu")
    model = _fitted(logs, choices, steps, np.ones(len(steps)))
    return torch.cat([model(each).double().softmax(1) for each in steps.split(SET_ASIDE)]).numpy()


def likeliest_overweighted(logs: Logs, choices: Choices, weights: np.ndarray) -> np.ndarray:
    """Return, for each step, the action whose `weights` are expected to be too large at its observation.

    With true probabilities, all actions weigh the same everywhere. A third of the episodes is fitted, and so cannot
    test the fit: their steps get a number that no action has.
    """
    part, found = logs.episodes, np.full(len(weights), len(choices))
    are_fitted = (np.arange(len(part)) % 3 == 0).repeat(part.lengths)
    fitted, others = (torch.tensor(np.flatnonzero(each), device="cpu") for each in (are_fitted, ~are_fitted))
    model = _fitted(logs, choices, fitted, weights)
    found[~are_fitted] = torch.cat([model(each).argmax(1) for each in others.split(SET_ASIDE)]).numpy()
    return found


def _fitted(logs: Logs, choices: Choices, steps: Tensor, weights: np.ndarray) -> Classifier:
    with borrowed_global_state(np.random.SeedSequence(0)), torch.device("cpu"), torch.enable_grad():
        model, actions = Classifier(logs, len(choices)), torch.tensor(choices.logged[logs.episodes.rows])
        shares, order = torch.tensor(weights / weights.mean()).float(), steps[torch.randperm(len(steps))]
        aside, fitted = order[: min(len(order) // 5 + 1, SET_ASIDE)], order[min(len(order) // 5, SET_ASIDE) :]

        def loss(chosen: Tensor) -> Tensor:
            return (
                shares[chosen] * nn.functional.cross_entropy(model(chosen), actions[chosen], reduction="none")
            ).mean()

        optimiser, losses, best = torch.optim.AdamW(model.parameters(), RATE), list[float](), model.state_dict()
        while len(losses) < MOST_ROUNDS and (len(losses) <= PATIENCE or min(losses) < min(losses[:-PATIENCE]) - GAIN):
            for chosen in fitted[torch.randint(len(fitted), (ROUND, MINIBATCH))]:
                optimiser.zero_grad()
                loss(chosen).backward()
                optimiser.step()
            losses.append(loss(aside).item())
            best = copy.deepcopy(model.state_dict()) if losses[-1] == min(losses) else best
    model.load_state_dict(best)
    return model.requires_grad_(False)

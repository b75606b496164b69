"""A radio transmitter that trades throughput against energy and delay."""

import torch

from rpgpd_torch.finite.cmdp import FiniteCMDP

HORIZON, BUFFER = 50, 8
# Signal-to-noise ratio per unit of power in the four channel states, and how the channel drifts among them.
GAINS = [0.15, 0.5, 1.5, 4.0]
FADING = [[0.7, 0.3, 0.0, 0.0], [0.2, 0.6, 0.2, 0.0], [0.0, 0.2, 0.6, 0.2], [0.0, 0.0, 0.3, 0.7]]
POWERS = [0.0, 0.5, 1.5, 4.0]
ARRIVAL_CHANCE = 0.8


def problem() -> FiniteCMDP:
    """Each step the transmitter picks a power and decides whether to admit a new packet.

    The state is `queue * 4 + channel`, and the action `admit * 4 + power level`. The packet at the head of
    the queue gets through with probability 1 − exp(−gain · power), which is the reward. `energy` is the
    power used and `delay` the number of packets waiting, so its total is packet-steps in the queue.
    """
    options = {"dtype": torch.float64, "device": "cpu"}
    gains, fading, powers = (torch.tensor(each, **options) for each in (GAINS, FADING, POWERS))  # type: ignore[arg-type]
    queues = torch.arange(BUFFER + 1, device="cpu")
    queue, channel, admit, level = torch.meshgrid(queues, queues[:4], queues[:2], queues[:4], indexing="ij")
    sent = (queue > 0) * -torch.expm1(-gains[channel] * powers[level])
    arrived = ARRIVAL_CHANCE * admit.double()
    next_queue = gains.new_zeros(*queue.shape, BUFFER + 1)
    for leaving, leave_chance in enumerate([1 - sent, sent]):
        for joining, join_chance in enumerate([1 - arrived, arrived]):
            length = (queue - leaving + joining).clamp(0, BUFFER)
            next_queue.scatter_add_(-1, length[..., None], (leave_chance * join_chance)[..., None])
    transitions = next_queue[..., :, None] * fading[channel][..., None, :]
    shape = (BUFFER + 1) * len(GAINS), 2 * len(POWERS)
    initial = torch.where(queue[..., 0, 0] == 0, 1 / len(GAINS), 0.0)
    return FiniteCMDP(
        transitions.reshape(*shape, -1),
        sent.reshape(shape),
        {"energy": powers[level].reshape(shape), "delay": queue.reshape(shape)},
        horizon=HORIZON,
        initial=initial.flatten(),
    )

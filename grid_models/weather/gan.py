"""The generative adversarial network of Camisa and Notarstefano, Section V-A.

From "A Distributed Mixed-Integer Framework to Stochastic Optimal Microgrid Control". The layers are the paper's. It
does not give Adam's settings or the batch, which are ours, as is the shorter training.
"""

import numpy as np
import torch
from torch import nn
from torch.nn.functional import softplus

from grid_models.arrays import Floats

NOISE = 10
SLOPE = 0.3
BATCH = 32
UPDATES = 500
RATE = 5e-4


def _generator() -> nn.Module:
    def widen(channels: int, into: int, stride: int) -> nn.Module:
        return nn.ConvTranspose1d(channels, into, 5, stride, padding=2, output_padding=stride - 1)

    return nn.Sequential(
        *(nn.Linear(NOISE, 1536), nn.BatchNorm1d(1536), nn.LeakyReLU(SLOPE), nn.Unflatten(1, (256, 6))),
        *(widen(256, 128, 1), nn.BatchNorm1d(128), nn.LeakyReLU(SLOPE)),
        *(widen(128, 64, 2), nn.BatchNorm1d(64), nn.LeakyReLU(SLOPE)),
        *(widen(64, 1, 2), nn.Tanh()),
    )


def _discriminator() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv1d(1, 64, 5, 2, padding=2), nn.LeakyReLU(SLOPE), nn.Dropout(0.3)),
        *(nn.Conv1d(64, 128, 5, 2, padding=2), nn.LeakyReLU(SLOPE), nn.Dropout(0.3)),
        *(nn.Flatten(), nn.Linear(128 * 6, 1)),
    )


class Gan:
    """Learns `days`, `(days, 24)`, when it is made. It leaves PyTorch's own random state alone."""

    def __init__(self, days: Floats, seed: int, updates: int = UPDATES) -> None:
        self.peak = float(days.max()) or 1.0
        self.rng = np.random.default_rng(seed)
        self.ever = days.any(axis=0)
        real = torch.tensor(2 * days[:, None, :] / self.peak - 1, dtype=torch.float32)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.maker = _generator()
            judge = _discriminator()
            making, judging = (torch.optim.Adam(net.parameters(), RATE, (0.5, 0.999)) for net in (self.maker, judge))
            for update in range(updates):
                for optimiser in (making, judging):
                    optimiser.param_groups[0]["lr"] = RATE * min(2 * (1 - update / updates), 1.0)
                fake = self.maker(torch.randn(BATCH, NOISE))
                judging.zero_grad()
                some = real[torch.randint(len(real), (BATCH,))]
                (softplus(-judge(some)) + softplus(judge(fake.detach()))).mean().backward()
                judging.step()
                making.zero_grad()
                softplus(-judge(fake)).mean().backward()
                making.step()
        self.maker.eval()

    def draw(self, count: int) -> Floats:
        """`(count, 24)`. Hours in which the history never had output have none."""
        with torch.no_grad():
            made = self.maker(torch.tensor(self.rng.standard_normal((count, NOISE)), dtype=torch.float32))
        return (made[:, 0].numpy().astype(float) + 1) / 2 * self.peak * self.ever

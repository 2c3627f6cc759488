"""Resampled days against the GAN, by the energy score on days held out from both. Lower is better. Needs PyTorch."""

import time

import numpy as np

from grid_models.weather.gan import Gan
from grid_models.weather.score import energy_score
from scenarios.reproduce.stochastic_case import summer_days

DRAWS = 1000

if __name__ == "__main__":
    known, unseen = summer_days()
    print(f"{len(known)} days to learn from, {len(unseen)} held out")
    for index, weather in enumerate(("sun", "wind")):
        days = known[:, index]
        later = unseen[:, index]
        began = time.process_time()
        generated = energy_score(Gan(days, seed=1).draw(DRAWS), later)
        seconds = time.process_time() - began
        resampled = energy_score(np.random.default_rng(1).choice(days, DRAWS), later)
        mean_day = energy_score(days.mean(axis=0, keepdims=True), later)
        error = np.std(generated - resampled, ddof=1)
        print(
            f"{weather}: resampled {resampled.mean():.3f}, GAN {generated.mean():.3f} (standard error of the gap "
            f"{error / np.sqrt(len(later)):.3f}; trained in {seconds:.0f} s), the mean day {mean_day.mean():.3f}"
        )

"""What release-and-fix is compared with: Feizollahi, "Large-Scale Unit Commitment" (2015), section 5.1."""

import numpy as np

from controllers.methods.release_and_fix.method import Count, ReleaseAndFix
from controllers.methods.release_and_fix.stages import CONVERGED, Stages


class PlainAdmm(ReleaseAndFix):
    """Section 5.1.1: whole binaries from the start, at one penalty. Its last binaries are then dispatched."""

    iterations: Count = 60

    def _search(self, stages: Stages) -> None:
        while True:
            primal, dual, changed = stages.iterate("release")
            if stages.spent or (max(primal, dual) < CONVERGED and not changed):
                break
        stages.finish()


class SelfCommitment(ReleaseAndFix):
    """Section 5.1.5: an auctioneer moves the prices until enough units commit, each for its own profit."""

    iterations: Count = 30

    def _search(self, stages: Stages) -> None:
        admm = stages.admm
        price = admm.price
        step = np.full(admm.need.shape, 0.25 * admm.level)
        short = np.ones(admm.need.shape, bool)
        for done in range(1, 2 * self.iterations + 1):
            stages.counts["auctions"] = done
            admm.reports = admm.pool.tell("offer", price, max(admm.seconds_left, 0.0))
            was_short = short
            short = admm.lacking > 0
            # Later prices only rise: no price clears a market with binaries, and too little is not an answer.
            if ((closing := 2 * done > self.iterations) and not short.any()) or admm.seconds_left <= 0:
                break
            step *= np.where(short == was_short, 1.2 if closing else 1.0, 0.5)
            price = price + step * np.where(short, 1, 0 if closing else -1)
            price[1:] = np.maximum(price[1:], 0.0)
        admm.set_price(price)
        stages.finish()

"""A cold plan for vehicles in one process, against the same plan with the fleet split over dask workers."""

import argparse

import numpy as np
import psutil
from cold_plan import instance
from harness import fastest

from controllers.methods.admm.method import Admm


def loopback_bytes() -> int:
    return sum(card.bytes_sent for name, card in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


def measure(count: int, alone: Admm, split: Admm) -> None:
    build = instance(count)
    found = []
    for method in (alone, split):
        problems = [build() for _ in range(3)]
        before = loopback_bytes()

        def cold(method: Admm = method, problems: list = problems) -> object:
            vars(method).pop("_stiffness", None)
            method.channel.begin_step(0, 0.0)
            return method.plan(problems.pop())

        found.append((*fastest(cold), method.channel.traffic.rounds, (loopback_bytes() - before) / 3e6))
    (alone_s, plan, rounds, _), (split_s, other, other_rounds, megabytes) = found
    apart_kw = np.abs(plan.schedules[0] - other.schedules[0]).max()
    print(
        f"{count:>7,} vehicles: {alone_s:.2f} s in one process, {split_s:.2f} s split ({split_s / alone_s:.1f} times); "
        f"{rounds} and {other_rounds} rounds; {megabytes:.1f} MB sent; {plan.status}, plans {apart_kw:.0e} kW apart"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--vehicles", type=int, nargs="+", default=[1000, 10_000, 100_000])
    arguments = parser.parse_args()
    methods = Admm(), Admm(options={"workers": arguments.workers})
    for vehicles in arguments.vehicles:
        measure(vehicles, *methods)
    methods[1].close()

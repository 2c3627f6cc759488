import cvxpy as cp

from grid_models import Device


class Tank(Device):
    """Stores heat, and should be full at the end of each window."""

    recorded = ("level_kwh",)

    def __init__(self, size_kwh=10.0, level_kwh=2.0, max_kw=6.0, use_kw=0.5):
        self.size_kwh = size_kwh
        self.level_kwh = level_kwh
        self.max_kw = max_kw
        self.use_kw = use_kw

    def levels(self, power, slots):
        return self.level_kwh + cp.cumsum(power - self.use_kw) * slots.hours

    def constraints(self, power, slots):
        return [self.levels(power, slots) <= self.size_kwh]

    def cost(self, power, slots):
        return 1e-3 * slots.hours * cp.sum_squares(power)

    def missed_kwh(self, power, slots):
        return self.size_kwh - self.levels(power, slots)[-1]

    def alone(self, slot):
        return min(self.max_kw, (self.size_kwh - self.level_kwh) / slot.hours + self.use_kw)

    def advance(self, p_kw, slot):
        p_kw = min(p_kw, self.alone(slot))
        self.level_kwh += (p_kw - self.use_kw) * slot.hours
        return p_kw


def sample(rng):
    tanks = {bus: {"size_kwh": rng.uniform(25, 30), "max_kw": 30.0} for bus in (14, 13)}
    return {"device": [{"model": "Tank", "bus": bus, "parameters": tank} for bus, tank in tanks.items()]}, {}

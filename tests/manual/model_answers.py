"""For each question of the labs: what students get wrong, with a word of the hint that they must see, and then a right
answer. Each stands in for the notebook's answer cell. They are worked out otherwise than the self-check does it."""


def gentle(power):
    return f"""
class Gentle(Controller):
    def step(self, view):
        return {{car.name: {power} for car in view.devices}}
"""


def careful(power):
    return f"""
class Careful(Controller):
    def step(self, view):
        cheap_hours = 0 if view.time.hour > 12 else max(6 - view.time.hour - view.time.minute / 60, view.hours)
        return {{car.name: {power} for car in view.devices}}
"""


def surcharge(rule):
    return f"def next_surcharge(surcharge, total_kw, room_kw, step_size):\n    return {rule}"


def two_steps(rule):
    return f"""
def answer(device, price, smoothing):
    return device.prox(price, 0, smoothing)


def next_multipliers(multipliers, step_size, excess):
    return {rule}
"""


def enough(rule):
    return f"def enough(answered, agents):\n    return {rule}"


def thrifty(p_kw, q_kvar):
    return f"""
class Thrifty(Controller):
    def step(self, view):
        (park,) = view.devices
        tries = (q for q in range(0, 1500, 20) if view.power_flow({{park.name: (park.uncontrolled_kw, q)}}).holds)
        return {{park.name: ({p_kw}, {q_kvar})}}
"""


def aggregator(target_c):
    return f"""
class Aggregator(Controller):
    def step(self, view):
        target_c = {target_c}
        wanted = {{h.name: min(max(target_c - h.temperature_c + 0.5, 0), 1) * h.rating_kw for h in view.devices}}
        share = min(1, view.cap_kw[0] / max(sum(wanted.values()), 1e-9))
        return {{name: share * kw for name, kw in wanted.items()}}
"""


BISECTION = """
low, high = 10, 60
while high - low > 1:
    middle = (low + high) // 2
    low, high = (low, middle) if with_cars(middle).grid.violated.any() else (middle, high)
fits, too_many = with_cars(low), with_cars(high)
"""

DOUBLING = """
budget, enough = 10, rushed
while enough.summary["unserved_kwh"] >= 0.1 or enough.summary["device_cost"] > 1.01 * perfect.summary["device_cost"]:
    budget *= 2
    too_few, enough = enough, with_budget(budget)
"""

LINK = """
def link(world, van, agent):
    world.connect(agent, van, 'p_set_kw')
"""
LINK_BACK = (
    "    world.connect(van, agent, 'remaining_kwh', time_shifted=True, initial_data={'remaining_kwh': NEED_KWH})"
)
METER = """
def meter(world, bus, reader):
    for reading in ('Vm[pu]', 'P[MW]'):
        world.connect(bus, reader, reading, time_shifted=True, initial_data={reading: 0})
"""

RIGHT = {
    "1.1": "hours_beyond = (uncontrolled.grid.max_loading_percent > 100).sum() / 2",
    "1.2": gentle("car.remaining_kwh / car.hours_left"),
    "1.3": "coincidence = round(uncontrolled.devices.groupby('time').p_kw.sum().max() / 660, 3)",
    "1.4": BISECTION,
    "2.1": "at = price_only.devices.groupby('time').p_kw.sum().idxmax()\npeak_hour = at.hour + at.minute / 60",
    "2.2": "paid = [run.grid.eval('device_kw * price_per_mwh').sum() for run in (admm, price_only)]\n"
    "extra_percent = 100 * (paid[0] - paid[1]) / paid[1]",
    "2.3": "mean_rounds = admm.summary['rounds'] / (len(admm.steps) - admm.summary['statuses']['idle'])",
    "2.4": surcharge("np.maximum(surcharge + step_size * (total_kw - room_kw), 0)"),
    "3.1": "pu_per_mvar = (absorbing.buses.vm_pu.max() - uncontrolled.buses.vm_pu.max()) / 0.2",
    "3.2": "extra_losses_kwh = (volt_var.grid.losses_kw - uncontrolled.grid.losses_kw).sum() / 2",
    "3.3": "kvarh = sum(abs(q) for q in volt_var.devices.q_kvar) / 2",
    "3.4": thrifty("park.uncontrolled_kw", "next(tries)"),
    "4.1": "reduction_kw = -shifted_kw.between_time('17:00', '19:30').mean()",
    "4.2": "preheating_kwh = shifted_kw.between_time('08:00', '16:30').sum() / 2",
    "4.3": "too_cold_k = surprised.devices.discomfort_k.max()",
    "4.4": aggregator("21.5 if min(view.cap_kw[:6]) < 1000 else 20.2"),
    "5.1": "share_lost = lossy.steps.lost.sum() / lossy.steps.messages.sum()",
    "5.2": "factor = lossy.steps.rounds.sum() / perfect.steps.rounds.sum()",
    "5.3": DOUBLING,
    "5.4": "spare_ms = 1000 * paced.summary['deadline_s'] - latency_ms.max()",
    "6.1": LINK + LINK_BACK,
    "6.2": "error_pu = (blind.steps.planned_vm_min_pu - blind.grid.vm_min_pu).max()",
    "6.3": METER,
    "6.4": "extra_percent = 100 * metered.summary['device_cost'] / blind.summary['device_cost'] - 100",
    "7.1": two_steps("(multipliers + step_size * excess).clip(0)"),
    "7.2": "extra_percent = 100 * blunt.summary['device_cost'] / central.summary['device_cost'] - 100",
    "7.3": "factor = lossy.steps.rounds.sum() / mine.steps.rounds.sum()",
    "7.4": enough("answered >= agents / 2"),
    "8.1": "hidden_pu = balanced.steps.planned_vm_min_pu.min() - balanced.table('phases').vm_pu.min()",
    "8.2": "cars = by_phase.devices\n"
    "busiest_share = max(cars.p_kw[cars.phases == phase].sum() for phase in 'abc') / by_phase.grid.device_kw.sum()",
    "8.3": "extra_losses_kwh = (by_phase.grid.losses_kw - three_phase.grid.losses_kw).sum() / 2",
    "8.4": careful("car.remaining_kwh / min(cheap_hours, car.hours_left) if cheap_hours else 0.0"),
    "9.1": "error_pu = (readings.value - readings.model_value)[readings.quantity == 'vm_pu'].abs().max()",
    "9.2": "on_the_wire = patient.devices.set_kw.max() / -0.001",
    "9.3": "share_lost = 1 / (1 + patient.summary['samples'] / patient.summary['lost_samples'])",
    "9.4": "stale_after = '0.5s'",
}

WRONG = {
    "1.1": {
        "hours_beyond = uncontrolled.grid.violated.sum()": "not an hour",
        "hours_beyond = uncontrolled.grid.violated": "not a Series",
        "hours_beyond = float('nan')": "one number",
    },
    "1.2": {gentle("0.5"): "kWh short", gentle("car.needs"): "AttributeError"},
    "1.3": {"coincidence = uncontrolled.summary['peak_import_kw'] / 660": "cars' power alone"},
    "1.4": {
        "fits, too_many = 38, 39": "what gridloop.run returns",
        "fits, too_many = with_cars(10), uncontrolled": "exactly one car more",
        "fits, too_many = with_cars(10), with_cars(11)": "Try more",
        "fits, too_many = with_cars(59), uncontrolled": "too many",
        "fits, too_many = mine, uncontrolled": "differ in control.method",
    },
    "2.1": {"peak_hour = 19": "It is not 19"},
    "2.2": {"extra_percent = 100 - 100 * price_only.summary['device_cost'] / admm.summary['device_cost']": "percent"},
    "2.3": {"mean_rounds = admm.steps.rounds.mean()": "idle"},
    "2.4": {
        surcharge("surcharge + step * total_kw"): "NameError",
        surcharge("1e3 * np.arange(len(room_kw))"): "limit",
    },
    "3.1": {"pu_per_mvar = (uncontrolled.summary['vm_max_pu'] - absorbing.summary['vm_max_pu']) / 0.2": "sign"},
    "3.2": {"extra_losses_kwh = (volt_var.grid.losses_kw - uncontrolled.grid.losses_kw).sum()": "kWh"},
    "3.3": {"kvarh = volt_var.devices.q_kvar.sum() / 2": "both count"},
    "3.4": {
        thrifty("max(park.uncontrolled_kw, -1500)", "0"): "curtails",
        thrifty("park.uncontrolled_kw", "-park.uncontrolled_kw / 4"): "kvarh",
    },
    "4.1": {"reduction_kw = -shifted_kw[start:end].mean()": "capped intervals"},
    "4.2": {"preheating_kwh = shifted_kw[:start].sum() / 2": "up to the event's start"},
    "4.3": {"too_cold_k = surprised.devices.temperature_c.min()": "min_c"},
    "4.4": {aggregator("20.3"): "Discomfort", aggregator("21"): "more energy"},
    "5.1": {"share_lost = 30": "share of 1"},
    "5.2": {"factor = lossy.summary['messages'] / perfect.summary['messages']": "not messages"},
    "5.3": {
        "enough, too_few = perfect, rushed": "differ in communication.loss",
        "enough, too_few = rushed, rushed": "smaller budget",
        "enough, too_few = rushed, with_budget(5)": "not enough",
        "enough, too_few = with_budget(2000), with_budget(1000)": "Try fewer",
    },
    "5.4": {"spare_ms = paced.steps.spare_s.min()": "milliseconds"},
    "6.1": {LINK: "what they still need"},
    "6.2": {"error_pu = 0.92 - blind.summary['vm_min_pu'] + 0.1": "largest difference"},
    "6.3": {METER.replace("'Vm[pu]', 'P[MW]'", "'Va[deg]',"): "still too low"},
    "6.4": {"extra_percent = metered.summary['device_cost'] / blind.summary['device_cost']": "in percent"},
    "7.1": {two_steps("multipliers + step_size * excess"): "must be finite"},
    "7.2": {"extra_percent = blunt.summary['device_cost'] / central.summary['device_cost']": "percent"},
    "7.3": {"factor = lossy.summary['messages'] / mine.summary['messages']": "not messages"},
    "7.4": {enough("answered >= agents"): "fewer answers"},
    "8.1": {"hidden_pu = balanced.steps.planned_vm_min_pu.min() - balanced.buses.vm_pu.min()": "worst phase"},
    "8.2": {"busiest_share = 1 / 3": "Count energy"},
    "8.3": {"extra_losses_kwh = (by_phase.grid.losses_kw - three_phase.grid.losses_kw).sum()": "kWh"},
    "8.4": {careful("car.remaining_kwh / car.hours_left"): "short"},
    "9.1": {"error_pu = (readings.value - readings.model_value).abs().max()": "only of voltages"},
    "9.2": {"on_the_wire = 1e3 * patient.devices.set_kw.max()": "with its sign"},
    "9.3": {"share_lost = patient.summary['lost_samples'] / patient.summary['samples']": "do not include"},
    "9.4": {"stale_after = '0.0001s'": "Wait longer"},
}

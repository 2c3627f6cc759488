"""The page's tables, map and exported figures, against plain pandapower and sums made here."""

import matplotlib as mpl
import numpy as np
import pandapower as pp
import pytest
from browser import CHROMIUM, chromium
from feeders import at, crowd, feeder, replay, scenario

from scenarios import results as reading
from scenarios import run, write_report
from scenarios.exports import drawing
from scenarios.report import devices, page
from scenarios.report import feeder as maps
from scenarios.report.folders import page_of
from scenarios.report.page import Plot, PlotSeries

UNCONTROLLED = {"method": "uncontrolled"}


def listing(folder, words):
    return next(one for section in page_of(folder).sections for one in section.listings if words in one.title)


def ring():
    """The feeder with names, an open tie from bus 14 to 23, and a bus 30 behind an open switch."""
    net = feeder()
    net.bus["name"] = [f"<b>{bus}" for bus in net.bus.index]
    pp.create_switch(net, 23, pp.create_line(net, 14, 23, 0.1, "NAYY 4x50 SE"), "l", closed=False)
    pp.create_switch(net, 12, pp.create_bus(net, 0.4, index=30), "b", closed=False)
    return net


@pytest.fixture(scope="module")
def stressed(tmp_path_factory):
    """A mild violation from the start, a worse one in the third hour, and line 4 out in the last."""
    folder = tmp_path_factory.mktemp("stressed")
    sessions = crowd(3, kwh=30, buses=(14,)) + [(f"late{k}", 13, 2, 3, 5 + 4 * k, 22) for k in range(4)]
    sessions += [("van", 22, 0, 1, 12, 11), ("van", 22, 1.5, 2, 8.5, 11), ("van", 22, 3, 4, 1, 11)]
    event = {"kind": "line_out", "line": 4, "at": at(3)}
    return run(scenario(folder, ring(), sessions, control=UNCONTROLLED, event=[event]), folder / "out")


def test_every_element_that_broke_a_limit_is_listed(stressed, monkeypatch):
    monkeypatch.setattr(reading, "BATCH_ROWS", 20)
    assert not stressed.grid.violated[12:].any()
    voltages, loadings = replay(ring(), stressed, range(12))
    table = listing(stressed.folder, "broke a limit")
    rows = {row[0]: row for row in table.rows}
    low = voltages.loc[:, voltages.min() < 0.9499]
    assert {name for name in rows if name.startswith("bus")} == {f"bus {bus}" for bus in low} != set()
    for bus, vm_pu in low.items():
        broken = vm_pu[vm_pu < 0.9499]
        times = [f"{time:%Y-%m-%d %H:%M} CET" for time in (vm_pu.round(7).idxmin(), broken.index[0])]
        assert rows[f"bus {bus}"][1:7] == [
            f"<b>{bus}",
            "undervoltage",
            f"{vm_pu.min():.4f} pu",
            f"{len(broken) / 4:.2f}",
            *times,
        ]
    overloaded = stressed.branches.query("loading_percent > 100.1")
    assert rows.keys() - {f"bus {bus}" for bus in low} == set(
        overloaded.element + " " + overloaded["index"].astype(str)
    )
    assert max(float(row[3][:-2]) for row in table.rows if row[2] == "overload") == round(loadings.max(), 1)
    assert (rows["bus 14"][7], rows["line 1"][7]) == ("car0, car1, car2", "late0, late1, late2, late3")
    assert f"The worst is bus 14, at {voltages.min().min():.4f} pu" in table.title
    assert f"down to {voltages.min().min():.4f} pu" in listing(stressed.folder, "violation, ").title


def test_a_vehicles_sessions_are_told_apart_from_its_total(stressed):
    short = listing(stressed.folder, "Sessions left short: 2 of 10")
    assert [(row[0], row[1], row[-1]) for row in short.rows] == [("van", "van/2", "3.00"), ("van", "van", "1.00")]
    totals = listing(stressed.folder, "over all its sessions: 8")
    assert totals.rows[0] == ["van", "3", "2", "21.50", "17.50", "4.00"]


def test_long_tables_are_whole_or_say_where_the_rest_is(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "BATCH_ROWS", 300)
    sessions = [(f"2024/{k}", 12, 0, 0.5, 1 + k / 100, 0.1) for k in range(398)]
    results = run(scenario(tmp_path, sessions=sessions, control=UNCONTROLLED, time={"duration": "1h"}))
    short = listing(results.folder, "left short: 398 of 398")
    assert ([row[0] for row in short.rows], short.rest) == ([name for name, *_ in reversed(sessions)], "")
    drawn = listing(results.folder, "Charging sessions: 398").rows
    assert sorted(drawn) == sorted([name, "12", "0.05", "0.10", "0.10"] for name, *_ in sessions)
    for module in (page, devices):
        monkeypatch.setattr(module, "MOST_ROWS", 100)
    assert len(listing(results.folder, "left short").rows) == 100
    assert "first 100 of 398. All are in vehicles.parquet" in write_report(results.folder).read_text()


def test_the_map_knows_open_switches_dead_buses_and_devices(stressed):
    shown = page_of(stressed.folder).feeder
    topology = shown.topology
    assert [(topology.branches[k], along) for k, along in topology.gaps] == [(("line", 5), 0.8), (("switch", 1), 0.5)]
    assert [[topology.branches[k] for k in out] for out in shown.lines_out] == [[]] * 12 + [[("line", 4)]] * 4
    assert [np.array(topology.buses)[dead].tolist() for dead in shown.panels[0].dead] == [[30]] * 12 + [[23, 30]] * 4
    assert shown.caption(topology.buses.index(22)) == ["<b>22", "van"]


@pytest.mark.parametrize("seed", range(20))
def test_the_slider_keeps_violating_steps_among_even_ones(seed):
    random = np.random.default_rng(seed)
    stress = random.random(random.integers(1, 40_000 if seed % 2 else 600))
    most = int(random.choice([8, 50, 2000]))
    violated = stress > 1 - random.choice([0, 0.001, 0.02, 1])
    steps = maps.choose_steps(stress, violated, most)
    assert len(steps) <= most
    assert {0, len(stress) - 1, stress.argmax()} <= set(steps)
    if violated.sum() <= most // 2:
        assert set(np.flatnonzero(violated)) <= set(steps)
        assert np.diff(steps).max(initial=0) <= np.ceil(len(stress) / (min(most // 2, 400) - 2))


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium, which .ci/browser installs")
def test_in_a_browser_tables_sort_and_search_and_the_map_shows_what_is_open(stressed, monkeypatch):
    monkeypatch.setattr(maps, "MOST_EVEN_FRAMES", 2)
    steps = page_of(stressed.folder).feeder.steps.tolist()
    assert steps == [*np.flatnonzero(stressed.grid.violated), 15]
    box = "[...document.querySelectorAll('.searchable')].find((box) => box.textContent.includes('Net energy'))"
    with chromium() as tab:
        tab.open(write_report(stressed.folder))

        def column(number):
            return tab.evaluate(
                f"[...{box}.querySelectorAll('tbody tr')].map((row) => row.cells[{number}].textContent)"
            )

        def trace(name):
            return tab.evaluate(f"document.querySelector('.map').data.find((trace) => trace.name === '{name}').text")

        energies = sorted(stressed.devices.groupby("device").p_kw.sum() / 4)
        for expected in (energies, energies[::-1]):
            tab.evaluate(f"{box}.querySelectorAll('th button')[2].click()")
            assert [float(text) for text in column(2)] == pytest.approx(expected)
        tab.evaluate(f"{box}.querySelector('input').value = 'VAN'")
        tab.evaluate(f"{box}.querySelector('input').dispatchEvent(new Event('input'))")
        assert column(0) == ["van", "van/2", "van/3"]
        assert (len(trace("open")), trace("dead")) == (2, ["bus 30: without supply"])
        tab.evaluate("document.getElementById('slider').focus()")
        tab.press("End", 35)
        assert (len(trace("open")), len(trace("dead"))) == (3, 2)
        tab.press("ArrowLeft", 37)
        assert tab.evaluate("document.getElementById('slider').valueAsNumber") == steps[-2] < 14
        assert "<b>22" in tab.evaluate("document.querySelector('.map').textContent")
        assert "bus 14 “<b>14”" in tab.evaluate("document.querySelector('.extreme').textContent")
        assert tab.complaints == []


def drawn(plot):
    with mpl.rc_context(drawing._STYLE):
        figure = drawing._plot(plot)
        figure.draw_without_rendering()
        box = figure.get_tightbbox()
    assert (box.min >= 0).all()
    assert (box.max <= figure.get_size_inches()).all()
    return figure.axes[0]


def test_exported_figures_have_dates_and_nothing_beyond_their_edges(stressed):
    plots = {plot.name: plot for plot in page_of(stressed.folder).plots}
    for name in ("voltage", "power", "warnings"):
        axes = drawn(plots[name])
        assert axes.get_xticklabels()[0].get_text() == "18:00\n16 Jan 2024"
        assert np.ptp(axes.get_xlim()) == pytest.approx(4 / 24)
        assert not any(line.get_clip_on() for line in axes.lines if line.get_marker() == "o")
        assert all(text.get_window_extent().y1 <= axes.bbox.y1 for text in axes.texts)


@pytest.mark.parametrize(
    ("values", "from_zero", "expected"),
    [([0, 1e-15], True, (-0.05, 1)), ([50, 50 + 1e-9], False, (45, 55)), ([-8, np.nan], True, (-10, 0))],
)
def test_equal_values_get_a_readable_range(values, from_zero, expected):
    series = PlotSeries("", ["a method with a long name", "another with one"], values, "#000000", "points")
    label = "A label that is much longer than its axis (kWh)"
    assert drawn(Plot("flat", "", "x", label, [series], from_zero=from_zero)).get_ylim() == pytest.approx(expected)

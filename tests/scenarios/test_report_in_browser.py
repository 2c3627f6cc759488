import pytest
from browser import CHROMIUM, chromium
from feeders import crowd, scenario
from three_phase import village

from scenarios import compare, run, sweep

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium, which .ci/browser installs")

NAMES = ["<script>", "</script><img src=x onerror=alert(1)>", "<b>=1+1</b>"]
FILLS = "[...document.querySelector('.map').querySelectorAll('.point')].map((point) => point.style.fill)"


@pytest.fixture(scope="module")
def tab():
    with chromium() as opened:
        yield opened


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    made = scenario(folder, sessions=[(name, 14, 0, 1, 20, 11) for name in NAMES] + crowd(2, kwh=2))
    compare(made, ["uncontrolled", "admm"], folder / "compared")
    sweep(made, {"control.method": ["uncontrolled", NAMES[1]]}, folder / "swept", workers=1)
    return folder


@pytest.mark.parametrize("page", ["compared/uncontrolled", "compared", "swept"])
def test_a_page_draws_offline_without_an_error(tab, pages, page):
    tab.open(file := pages / page / "report.html")
    drawn = tab.evaluate("[...document.querySelectorAll('.plot, .map')].map((node) => !!node.querySelector('.trace'))")
    assert len(drawn) >= 3
    assert all(drawn)
    assert (tab.complaints, tab.requests) == ([], [file.as_uri()])


@pytest.mark.slow
def test_the_phase_chooser_recolours_the_feeder(tab, tmp_path):
    made = scenario(tmp_path, village(), crowd(1), grid={"unbalanced": True, "vm_max_pu": 1.1})
    results = run(made, tmp_path / "out", changes={"control.method": "uncontrolled", "ev.1.phases": "a"})
    tab.open(results.folder / "report.html")
    broken = {}
    for phase in ("", "a", "c"):
        tab.evaluate(f"phase.value = '{phase}'; phase.dispatchEvent(new Event('change'))")
        broken[phase] = "rgb(165, 15, 21)" in tab.evaluate(FILLS)
    assert (broken, tab.complaints) == ({"": True, "a": True, "c": False}, [])


def test_zooming_one_plot_moves_the_others(tab, pages):
    tab.open(pages / "compared/report.html")
    hour = ["2024-01-16 19:00", "2024-01-16 20:00"]
    tab.evaluate(f"Plotly.relayout(document.querySelector('.plot'), {{'xaxis.range': {hour}}}).then(() => 0)")
    ranges = tab.evaluate("[...document.querySelectorAll('.plot')].map((node) => node.layout.xaxis.range)")
    assert ranges == [hour] * len(ranges)


def test_the_slider_recolours_the_feeder_and_names_stay_text(tab, pages):
    tab.open(pages / "compared/uncontrolled/report.html")
    stressed = tab.evaluate(FILLS)
    tab.evaluate("document.getElementById('slider').focus()")
    tab.press("End", 35)
    assert tab.evaluate("document.getElementById('moment').textContent") == "2024-01-16 21:45 CET"
    broken = "rgb(165, 15, 21)"
    assert (broken in stressed, broken in tab.evaluate(FILLS)) == (True, False)
    for selector in ("td", ".legendtext"):
        assert set(NAMES) <= set(
            tab.evaluate(f"[...document.querySelectorAll('{selector}')].map((n) => n.textContent)")
        )
    assert tab.complaints == []
    tab.evaluate("console.error('noticed')")
    assert len(tab.complaints) == 1

"""A page as one HTML file that needs no other."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from scenarios.report.page import Page
from scenarios.report.plotly_json import feeder_json, plot_json
from scenarios.writing import replacing

ASSETS = Path(__file__).parent / "assets"
_PLOTLY_PLACE = "<!--plotly-->"


@dataclass(frozen=True)
class Live:
    """What a page needs to follow a run."""

    version: str
    progress: str


@cache
def _template() -> Template:
    loader = FileSystemLoader(ASSETS)
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("page.html")


def plotly_script() -> bytes:
    """The script that comes with the plotly package, found without importing it."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'plotly'")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()


def page_html(page: Page, live: Live | None = None) -> str:
    """Without Plotly's script. A `live` page asks its server for that."""
    data = {"plots": [plot_json(plot) for plot in page.plots], "feeder": page.feeder and feeder_json(page.feeder)}
    return _template().render(page=page, data=data, live=live)


def write_page(page: Page, file: Path) -> None:
    before, _, after = page_html(page).partition(_PLOTLY_PLACE)
    with replacing(file) as draft, draft.open("wb") as out:
        out.writelines([before.encode(errors="replace"), b"<script>", plotly_script(), b"</script>"])
        out.write(after.encode(errors="replace"))

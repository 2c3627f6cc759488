"""What the labs' questions ask of an answer, and of the runs that it comes from."""

import math
import tomllib
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from controllers.methods.registry import METHODS
from scenarios.results import Results

TOLERANCE = 0.01
"""Of a number, as a share: enough for an answer rounded to three digits."""
NEGLIGIBLE_KWH = 0.1


class WrongAnswer(AssertionError):
    """An answer is missing or wrong. The message gives a hint, never the answer."""

    def _render_traceback_(self) -> list[str]:
        """What Jupyter shows in place of a traceback."""
        return [str(self)]


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise WrongAnswer(otherwise)


def number(answer: object, right: float, hint: str) -> None:
    if isinstance(answer, bool) or not isinstance(answer, Real) or not math.isfinite(answer):
        shown = answer if isinstance(answer, float) else f"a {type(answer).__name__}"
        raise WrongAnswer(f"The answer is one number, not {shown}.")
    require(math.isfinite(right), "These runs give no answer. Go back to the lab's own scenario.")
    require(math.isclose(answer, right, rel_tol=TOLERANCE, abs_tol=1e-9), f"It is not {float(answer):.4g}. {hint}")


def settings(run: Results) -> dict[str, Any]:
    """The scenario of a run, by dotted key as in `ev.1.count`."""
    return dict(_leaves(tomllib.loads((run.folder / "scenario.toml").read_text(encoding="utf-8"))))


def _leaves(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | list):
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
            yield from _leaves(inner, (*path, str(key)))
    else:
        yield ".".join(path), value


def same_study(run: Results, reference: Results, *but: str) -> None:
    """A problem is not solved by making it easier: only the keys that start with one of `but` may differ."""
    ours = settings(run)
    theirs = settings(reference)
    changed = [key for key in sorted(ours | theirs) if ours.get(key) != theirs.get(key) and not key.startswith(but)]
    require(not changed, f"The runs differ in {', '.join(changed)}. Make both from the same scenario.")


def own_controller(run: Results, reference: Results) -> None:
    same_study(run, reference, "control.", "time.horizon")
    method = run.summary["method"]
    require(method not in METHODS, f"This run used {method}. Name your own class as control.method.")
    if failed := run.summary["notices"].get("fallback"):
        raise WrongAnswer(f"Your controller failed in {failed['count']} steps. The first time: {failed['message']}")


def limits_held(run: Results, hint: str) -> None:
    if broken := run.summary["violation_steps"]:
        first = run.summary["notices"].get("violation") or run.summary["notices"]["diverged"]
        raise WrongAnswer(f"{broken} steps go wrong. {first['message']} {hint}")


def missing_kwh(run: Results) -> float:
    return float(run.summary["unserved_kwh"] + run.summary["pending_kwh"])


def everyone_served(run: Results, hint: str) -> None:
    require(missing_kwh(run) < NEGLIGIBLE_KWH, f"The vehicles are {missing_kwh(run):.1f} kWh short. {hint}")

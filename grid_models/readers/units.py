"""Units as files spell them, and their conversion to kW, kWh, Celsius and prices per MWh."""

import re
import unicodedata
from dataclasses import dataclass

_PREFIX = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_CENTS = r"ct|cts|c|cents?|p|pence|rp|øre|öre|ore|¢|eurocents?|snt"
_MONEY = r"eur|euros?|usd|gbp|chf|nok|sek|dkk|pln|czk|huf|ron|aud|cad|nzd|jpy|kr|[a-z]{0,2}[€$£¥\ufffd?]"
_EDGE = r"(?<![^\W_])"
_END = r"(?![^\W_])"
_PRICE = re.compile(
    rf"(?:{_EDGE}(?P<cents>{_CENTS})[\s_]*(?:/|per|pro|[\s_])|(?:{_MONEY})[\s_]*(?:/|per|pro)?|/|per|pro|price[\s_])"
    rf"[\s_]*(?P<prefix>[km])whr?{_END}"
)
_SUN = re.compile(rf"{_EDGE}(?P<prefix>k?)w(?P<energy>h?)[ /_]*m[\^-]*2{_END}")
_JOULES = re.compile(rf"{_EDGE}(?P<prefix>[km]?)j[ /_]*(?P<centi>c?)m[\^*-]*2{_END}")
_SHARE = re.compile(rf"%|{_EDGE}(?:percent|(?P<one>p\.?u\.?|kw/kwp)){_END}")
_POWER = re.compile(rf"{_EDGE}(?P<prefix>[kmg]?)w(?P<energy>h?){_END}")
_DEGREES = re.compile(
    rf"(?:[°º\ufffd]|{_EDGE}(?:deg(?:rees?)?|grad))[\s_]*(?P<a>[cfk]){_END}|(?P<b>celsius|fahrenheit|kelvin)"
    r"|(?:^|[\[(]|temp[a-z]*[\s_])(?P<c>[cfk])(?:$|[\])])"
)


@dataclass(frozen=True)
class Unit:
    """`scale` and then `zero` turn a value into the project's unit for `kind`."""

    text: str
    kind: str
    scale: float = 1.0
    zero: float = 0.0


def find_unit(text: str) -> Unit | None:
    """The unit named in a header or a remark. Brackets count first."""
    text = unicodedata.normalize("NFKC", text[:300]).strip()
    for part in (*re.findall(r"[\[(]([^\[\]()]+)[\])]", text)[::-1], text):
        part = re.sub(r"(?<=[a-z]{2})(?=[kMG]W)|(?<=Wh)(?=[A-QS-Z])", " ", part)
        if found := _search(part.lower()):
            match, kind, scale, zero = found
            return Unit(part[match.start() : match.end()].strip("[]()_ "), kind, scale, zero)
    return None


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else."""
    text = unicodedata.normalize("NFKC", text[:40]).strip("[]() ").lower()
    found = _search(text)
    return bool(re.fullmatch(rf"{_MONEY}|m/s|h|min|s|utc", text) or (found and found[0][0] == text))


def _search(text: str) -> tuple[re.Match[str], str, float, float] | None:
    if found := _PRICE.search(text):
        return found, "price", 1000 / _PREFIX[found["prefix"]] / (100 if found["cents"] else 1), 0.0
    if found := _SUN.search(text):
        return found, "irradiation" if found["energy"] else "irradiance", _PREFIX[found["prefix"]], 0.0
    if found := _JOULES.search(text):
        return found, "irradiation", _PREFIX[found["prefix"]] / 3600 * (1e4 if found["centi"] else 1), 0.0
    if found := _SHARE.search(text):
        return found, "factor", 1.0 if found["one"] else 0.01, 0.0
    if found := _POWER.search(text):
        return found, "energy" if found["energy"] else "power", _PREFIX[found["prefix"]], 0.0
    if found := _DEGREES.search(text):
        scale, zero = {"c": (1.0, 0.0), "f": (5 / 9, -160 / 9), "k": (1.0, -273.15)}[
            (found["a"] or found["b"] or found["c"])[0]
        ]
        return found, "temperature", scale, zero
    return None

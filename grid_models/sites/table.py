"""The `[[site]]` table."""

from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from grid_models.tables.series import PriceTable
from grid_models.tables.table import Lowered, NonNegative, Table, Text, Whole

BillingPeriod = Literal["run", "month"]

_FORMS = 'Give a number, times of day as { "07:00" = 90 }, or { file = "prices.csv" }'


def _as_price_table(value: Any) -> Any:
    """A number, a file's name and a table of times of day are short for the keys of `[price]`."""
    if isinstance(value, PriceTable):
        return value
    if isinstance(value, Mapping):
        if any(str(key)[:1].isdigit() for key in value):
            return {"tariff": value}
        if not value.keys() & {"file", "per_mwh", "tariff"} and value.keys() <= PriceTable.model_fields.keys():
            raise ValueError(f"it names no price. {_FORMS}")
        return value
    if isinstance(value, Path) or (isinstance(value, str) and Path(value).suffix[1:2].isalpha()):
        return {"file": value}
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{value!r:.40} is no price. {_FORMS}") from None
    return {"per_mwh": value}


Price = Annotated[PriceTable, BeforeValidator(_as_price_table)]
_OneOrMany = BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value)


def _label_or_name(bus: Any) -> int | str:
    """Digits in quotes stay a name, since most OpenDSS buses have such names."""
    if isinstance(bus, str):
        return bus
    if isinstance(bus, bool) or not isinstance(bus, Integral):
        raise ValueError(f'{bus!r:.40} is no label or name of a bus. Write them as in [3, 17, "Bus 40"]')
    return int(bus)


class SiteTable(Table):
    """One site, or with `each` one at every bus that has a load."""

    name: Text | None = None
    each: Annotated[Literal["load_bus"], Lowered] | None = None
    buses: Annotated[list[Annotated[int | str, BeforeValidator(_label_or_name)]], _OneOrMany] | None = None
    """Labels or names. All that stands at these buses is the site's. With `each`, only these buses get a site."""
    loads: Annotated[list[Text], _OneOrMany] = Field(default_factory=list)
    """Labels or names of `net.load`."""
    sgens: Annotated[list[Whole], _OneOrMany] = Field(default_factory=list)
    devices: Annotated[list[Text], _OneOrMany] = Field(default_factory=list)
    """Names, patterns with `*`, or whole tables such as `ev[2]`."""
    max_import_kw: NonNegative | None = None
    max_export_kw: NonNegative | None = None
    import_fee_per_mwh: Price | None = None
    export_per_mwh: Price | None = None
    demand_charge_per_kw: NonNegative = 0.0
    billing_period: Annotated[BillingPeriod, Lowered] = "run"

    @model_validator(mode="after")
    def _has_members(self) -> Self:
        listed = [key for key in ("loads", "sgens", "devices") if getattr(self, key)]
        if self.each and listed:
            raise ValueError(f"each gives every site all that stands at its bus. Remove {listed[0]}, or each")
        if not (self.each or listed or self.buses):
            raise ValueError('it has nothing behind its meter. Give loads, devices or buses, or each = "load_bus"')
        if self.name is not None and not self.name.strip():
            raise ValueError("name is empty. Give one, or remove it")
        return self

"""Network addresses as users write them."""

import re
from typing import Annotated, NamedTuple

from pydantic import PlainSerializer, PlainValidator

from controllers.communication.transport.loopback import is_loopback

LOOPBACK = "127.0.0.1"


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)


def parse_address(value: object) -> Endpoint:
    """From "host:port", or a port alone, which means loopback."""
    found = re.fullmatch(
        r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*)):)?([0-9]{1,5})", str(value).strip()
    )
    if not found or not 0 < int(found[3]) < 2**16:
        raise ValueError(f'{value!r} is not an address. Write a host and a port, as "127.0.0.1:5020"')
    return Endpoint(found[1] or found[2] or LOOPBACK, int(found[3]))


Address = Annotated[Endpoint, PlainValidator(parse_address), PlainSerializer(str, return_type=str)]

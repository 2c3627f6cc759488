"""Messages that only their receiver can read: X25519 with a new key each time, HKDF-SHA256 and ChaCha20-Poly1305."""

from base64 import b64decode, b64encode

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from controllers.communication.transport.packets import Body, dump, load

_NONCE = bytes(12)
"""Each key seals one message."""


class KeyPair:
    def __init__(self) -> None:
        self._private = X25519PrivateKey.generate()
        self.public = b64encode(self._private.public_key().public_bytes_raw()).decode()

    def cipher(self, other: str) -> ChaCha20Poly1305:
        """The same on both sides. Raises `ValueError` if `other` is no usable public key."""
        shared = self._private.exchange(X25519PublicKey.from_public_bytes(b64decode(other, validate=True)))
        info = " ".join(["gridloop 1", *sorted([self.public, other])]).encode()
        return ChaCha20Poly1305(HKDF(SHA256(), 32, None, info).derive(shared))

    def unseal(self, body: Body) -> Body:
        """Raises `ValueError` if it was not sealed for this pair."""
        try:
            return load(self.cipher(body["key"]).decrypt(_NONCE, b64decode(body["sealed"], validate=True), None))
        except (InvalidTag, KeyError, TypeError):
            raise ValueError("it was not sealed for this agent. Does another serve the same group?") from None


def seal(body: Body, public: str) -> Body:
    own = KeyPair()
    return {"key": own.public, "sealed": b64encode(own.cipher(public).encrypt(_NONCE, dump(body), None)).decode()}

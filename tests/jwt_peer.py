"""PyJWT as the other side of a call. Each line of input is a JSON command, and gets a line of JSON."""

import json
import pathlib
import sys
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa


def make_keys(folder: pathlib.Path) -> None:
    """Writes NAME.key.pem, NAME.pub.pem and the same in DER for each kind of key."""
    keys: dict[str, Any] = {
        "rsa": rsa.generate_private_key(65537, 2048),
        "p256": ec.generate_private_key(ec.SECP256R1()),
        "p384": ec.generate_private_key(ec.SECP384R1()),
    }
    for name, key in keys.items():
        for suffix, encoding in [("pem", serialization.Encoding.PEM), ("der", serialization.Encoding.DER)]:
            private = key.private_bytes(
                encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
            public = key.public_key().public_bytes(encoding, serialization.PublicFormat.SubjectPublicKeyInfo)
            (folder / f"{name}.key.{suffix}").write_bytes(private)
            (folder / f"{name}.pub.{suffix}").write_bytes(public)


def answer(command: dict[str, Any]) -> Any:
    if "keys" in command:
        make_keys(pathlib.Path(command["keys"]))
        return None
    if "claims" in command:
        return jwt.encode(command["claims"], command["key"], command["algorithm"])
    return jwt.decode(
        command["token"],
        command["key"],
        [command["algorithm"]],
        audience=command["audience"],
        options={"require": ["exp", "iat", "iss", "aud"]},
    )


for line in sys.stdin:
    print(json.dumps(answer(json.loads(line))))

"""A small private authority, for the links between the gateway and the engines' pods."""

import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from perpro import InputError
from perpro._core.errors import quote
from perpro._files.text import read_text, write_new
from perpro._service.tls import read_certificates

_PEM = serialization.Encoding.PEM
_NAME = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "perpro deployment authority")])


@dataclass(frozen=True, slots=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey
    bundle: str
    """All that are trusted: two, while one replaces the other."""

    @classmethod
    def in_folder(cls, folder: Path) -> Self:
        """The one that is there, or a new one."""
        certificate_path, key_path = folder / "ca.crt", folder / "ca.key"
        if not certificate_path.exists():
            new = ec.generate_private_key(ec.SECP256R1())
            usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)  # certificates and CRLs
            draft = _draft(_NAME, _NAME, new, 3_650).add_extension(usage, critical=True)
            draft = draft.add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            write_new(key_path, _key_text(new), private=True)
            write_new(certificate_path, draft.sign(new, hashes.SHA256()).public_bytes(_PEM).decode(), private=False)
        bundle, key_text = read_certificates(certificate_path), read_text(key_path).encode()
        try:
            key = serialization.load_pem_private_key(key_text, None)
        except (ValueError, TypeError):
            raise InputError(f"{key_path}: must be PEM, with no passphrase") from None
        own = [one for one in x509.load_pem_x509_certificates(bundle) if one.public_key() == key.public_key()]
        if not isinstance(key, ec.EllipticCurvePrivateKey) or not own:
            raise InputError(f"{key_path}: is not the EC key of a certificate in {certificate_path}")
        return cls(own[0], key, bundle.decode())

    def issue(self, hosts: Iterable[str], *, client: bool = False) -> dict[str, str]:
        """The files of a Kubernetes TLS Secret. A server's certificate is no good for a client."""
        key, names = ec.generate_private_key(ec.SECP256R1()), [_alternative_name(host) for host in hosts]
        purpose = ExtendedKeyUsageOID.CLIENT_AUTH if client else ExtendedKeyUsageOID.SERVER_AUTH
        subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, str(names[0].value)[:64])])
        draft = (
            _draft(subject, self.certificate.subject, key, 365)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()), critical=False)
        )
        return {
            "tls.crt": draft.sign(self.key, hashes.SHA256()).public_bytes(_PEM).decode(),
            "tls.key": _key_text(key),
            "ca.crt": self.bundle,
        }


def _draft(name: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: int) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(hours=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not host or not host.isascii() or set(host) & set("/: "):
            raise InputError(f"{quote(host)} is not a host name in ASCII, nor an address") from None
        return x509.DNSName(host)


def _key_text(key: ec.EllipticCurvePrivateKey) -> str:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode()

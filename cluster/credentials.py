"""TLS credentials for a Dask scheduler that we start. Without TLS, anyone who reaches it could run code as the user."""

import contextlib
import datetime
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ismcmc.base.errors import InputError


class Credentials(NamedTuple):
    """One set of TLS credentials, in the two forms that Dask takes."""

    security: Any  # a `distributed.Security`, for the scheduler and the client
    worker_options: list[str]  # the `--tls-…` options of `dask worker`


def _self_signed() -> tuple[str, str]:
    """Return a new private key and its self-signed certificate, as PEM text.

    The certificate is valid from a day ago. Dask's own temporary one fails on a node whose clock is a second behind.
    """
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "ismcmc")])
    valid = now - datetime.timedelta(days=1), now + datetime.timedelta(days=365)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *valid)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return secret.decode(), builder.sign(key, hashes.SHA256()).public_bytes(pem).decode()


def _private_file(path: Path, text: str) -> str:
    """Write `text` to a new file that only this user can read, and return its path.

    A file system may ignore permissions. So nothing is written if the file and its folder are both open to others.
    """
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        if os.fstat(file.fileno()).st_mode & path.parent.stat().st_mode & 0o077:
            raise InputError(
                f"The file system of {path.parent.parent} cannot keep the workers' key from other users. Name a "
                "folder on another as `logs` in the cluster file, or set up Dask's own TLS."
            )
        file.write(text)
    return str(path)


@contextlib.contextmanager
def credentials(shared_folder: Path | None) -> Iterator[Credentials]:
    """Yield the credentials in Dask's settings or, if those name none, new ones that last as long as the context.

    Their files go in a temporary folder within `shared_folder`, which the workers have to see. None means the system's
    folder for temporary files.
    """
    from distributed import Security

    with tempfile.TemporaryDirectory(prefix=".ismcmc-keys-", dir=shared_folder, ignore_cleanup_errors=True) as folder:

        def as_file(name: str, path_or_text: str) -> str:
            """Return the path of a key or certificate, which is given either as PEM text or as a path."""
            is_pem_text = "\n" in path_or_text
            return _private_file(Path(folder, name), path_or_text) if is_pem_text else os.path.abspath(path_or_text)

        given = {}
        if not Security().tls_ca_file:
            key, certificate = map(as_file, ("key.pem", "certificate.pem"), _self_signed())
            given["tls_ca_file"] = certificate
            for role in ("scheduler", "client", "worker"):
                given |= {f"tls_{role}_key": key, f"tls_{role}_cert": certificate}
        security = Security(require_encryption=True, **given)
        if not (security.tls_scheduler_cert and security.tls_client_cert and security.tls_worker_cert):
            raise InputError(
                "Dask's settings name distributed.comm.tls.ca-file, but no cert for one of scheduler, worker and "
                "client. Give all three, or remove the ca-file to get temporary credentials."
            )
        files = {"ca-file": security.tls_ca_file, "cert": security.tls_worker_cert, "key": security.tls_worker_key}
        yield Credentials(security, [f"--tls-{name}={as_file(name, text)}" for name, text in files.items() if text])

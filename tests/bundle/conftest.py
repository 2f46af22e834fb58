import shutil
import subprocess

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey


@pytest.fixture
def key():
    return Ed25519PrivateKey.generate()


@pytest.fixture
def ssh_keygen(monkeypatch):
    if shutil.which("ssh-keygen") is None:
        pytest.skip("OpenSSH is not installed")
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)

    def run(*arguments, data=b""):
        return subprocess.run(["ssh-keygen", *arguments], input=data, capture_output=True)

    return run


@pytest.fixture
def make_key(ssh_keygen, tmp_path):
    def make(kind="ed25519", passphrase=""):
        path = tmp_path / kind
        ssh_keygen("-t", kind, "-a", "1", "-N", passphrase, "-f", path).check_returncode()
        return path

    return make

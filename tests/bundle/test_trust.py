"""`allowed_signers` files must mean to us what they mean to ssh-keygen."""

import pytest

from nsmverify.bundle.sshsig import PublicKey, sign
from nsmverify.bundle.trust import trusted_as
from nsmverify.errors import InputError

STRANGER = PublicKey(bytes(range(32))).openssh


@pytest.fixture
def listing(tmp_path, key):
    def write(text):
        path = tmp_path / "allowed_signers"
        path.write_text(text.replace("KEY", PublicKey.of(key).openssh) + "\n")
        return path

    return write


@pytest.mark.parametrize(
    ("text", "principals"),
    [
        ("alice KEY", "alice"),
        ("# a comment\n\n  alice,bob\tKEY her laptop\r", "alice,bob"),
        ('"alice,Alice Smith" KEY', "alice,Alice Smith"),
        ("# alice KEY", None),
        ("!alice KEY", None),
        (f"alice {STRANGER}", None),
        (f"alice {STRANGER} KEY", None),
        (f'alice namespaces="nsmverify,x KEY y" {STRANGER}', None),
        ('alice namespaces="git,nsmverify" KEY', "alice"),
        ('alice NameSpaces="a b,\\",n?m*" KEY', "alice"),
        ('alice namespaces="git" KEY', None),
        ('alice namespaces="" KEY', None),
        ('alice namespaces="NSMVERIFY" KEY', None),
        ('alice namespaces="[n]smverify" KEY', None),
        ('alice namespaces="*,!nsm*" KEY', None),
        ('alice namespaces="!git" KEY', None),
        ('alice namespaces="!git,*" KEY', "alice"),
        ('alice valid-after="20200101",valid-before="29990101120000Z" KEY', "alice"),
        ('alice valid-after="299901011200" KEY', None),
        ('alice valid-before="20200101Z" KEY', None),
        ('bob valid-before="20200101" KEY\nalice KEY', "alice"),
    ],
)
def test_we_agree_with_ssh_keygen(listing, key, ssh_keygen, tmp_path, text, principals):
    path = listing(text)
    assert trusted_as(path, PublicKey.of(key)) == principals
    (tmp_path / "sig").write_bytes(sign(b"claim", key))
    options = ["-f", path, "-I", "alice", "-n", "nsmverify", "-s", tmp_path / "sig"]
    theirs = ssh_keygen("-Y", "verify", *options, data=b"claim")
    assert (theirs.returncode == 0) == (principals is not None)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("alice cert-authority KEY", "cert-authority is not implemented"),
        ('alice namespaces="git",from="x" KEY', "from is not implemented"),
        ("alice namespaces=git KEY", 'NAME="VALUE"'),
        ('alice namespaces="git", KEY', 'NAME="VALUE"'),
        ('alice namespaces="git",namespaces="*" KEY', "exactly one value"),
        ('alice namespaces="git KEY', "expected NAME"),
        ('alice valid-before="2020" KEY', "not a time"),
        ('alice valid-before="20201301" KEY', "not a time"),
        ('alice valid-after="20210101",valid-before="20200101" KEY', "later"),
        ("KEY", "expected NAME"),
        ("alice ssh-ed25519 AAAA", "not a valid"),
    ],
)
def test_a_line_that_is_not_understood_is_refused(listing, key, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        trusted_as(listing(f"bob KEY\n{line}"), PublicKey.of(key))
    assert caught.value.location.line == 2


def test_a_missing_file(tmp_path, key):
    with pytest.raises(InputError, match="cannot read"):
        trusted_as(tmp_path / "absent", PublicKey.of(key))

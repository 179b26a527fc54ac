import errno
import hashlib
import os
import re
import ssl
import subprocess
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ec import SECP256R1, generate_private_key
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from peerd.errors import BadRequest, StorageError
from peerd.mesh.identity.credentials import certified_id
from peerd.mesh.identity.keys import Identity, read_token_file, reset_identity
from peerd.mesh.identity.standing import tag
from peerd.mesh.identity.tokens import read_token, write_token

SECRET = bytes(range(16))
TOKEN = write_token(SECRET)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return Identity(tmp_path_factory.mktemp("state"), TOKEN)


@pytest.fixture
def identity(original, tmp_path):
    (tmp_path / original.path.name).write_bytes(original.path.read_bytes())
    return Identity(tmp_path)


def certificates(identity):
    return x509.load_pem_x509_certificates(identity.path.read_bytes())


def test_a_restart_keeps_the_id_and_the_mesh(original, identity):
    assert (identity.id, identity.token) == (original.id, TOKEN)


def test_the_id_is_a_hash_of_the_public_key(identity):
    key = certificates(identity)[0].public_key().public_bytes_raw()
    assert identity.id == hashlib.sha256(key).hexdigest()[:16]


def test_certificates_suit_a_device_with_any_date(identity):
    years = [
        (each.not_valid_before_utc.year, each.not_valid_after_utc.year) for each in certificates(identity)
    ]
    assert years == [(1960, 9999)] * 2


def test_a_token_means_the_same_mesh_in_every_version(identity):
    assert TOKEN == "000g40r4-0m30e209-185gr38e-1y189jw0"
    assert certificates(identity)[1].subject.rfc4514_string() == "CN=peerd mesh e6b884893cb8130d"
    assert tag(SECRET, "host") == "094a783e908a42d1"


def test_a_first_start_makes_private_files_and_never_loads_cryptography(tmp_path):
    program = (
        "import os, sys; os.umask(0); from peerd.mesh import driver;"
        "driver.Identity(sys.argv[1]); print({'cryptography', 'zeroconf'} & set(sys.modules))"
    )
    state = tmp_path / "new"
    assert subprocess.check_output([sys.executable, "-c", program, state], text=True) == "set()\n"
    assert [path.stat().st_mode & 0o777 for path in (state, *state.iterdir())] == [0o700, 0o600]


def test_rekey_and_join_change_the_mesh_for_good_and_keep_the_id(original, identity, tmp_path):
    assert identity.join(TOKEN.upper()) is False
    identity.rekey()
    assert Identity(tmp_path).token == identity.token != TOKEN
    assert identity.authority != original.authority
    assert identity.join(TOKEN) is True
    again = Identity(tmp_path)
    assert (again.id, again.token, again.authority) == (original.id, TOKEN, original.authority)


def test_a_reset_gives_a_new_id_in_the_same_mesh(identity, tmp_path):
    new_id = reset_identity(tmp_path)
    assert (Identity(tmp_path).id, Identity(tmp_path).token) == (new_id, TOKEN)
    assert new_id != identity.id


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_full_disk_during_a_rekey_leaves_the_old_mesh_whole(identity, tmp_path, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(StorageError, match="No space left"):
        identity.rekey()
    assert identity.token == Identity(tmp_path).token == TOKEN
    assert os.listdir(tmp_path) == ["identity.pem"]


def test_the_new_mesh_is_synced_before_it_replaces_the_old_despite_a_crashed_draft(identity, monkeypatch):
    identity.path.with_name("identity.pem.new").write_text("half")
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(Identity(identity.path.parent).token))
    identity.rekey()
    assert seen == [TOKEN, identity.token]


def test_damage_anywhere_in_the_file_is_an_error_and_never_a_new_identity(identity, tmp_path):
    whole = identity.path.read_bytes()
    for place in range(0, len(whole), 7):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x80]) + whole[place + 1 :]):
            identity.path.write_bytes(damaged)
            with pytest.raises(StorageError, match=r"identity\.pem is damaged.*peerctl join"):
                Identity(tmp_path)
            assert identity.path.read_bytes() == damaged


def test_a_file_from_a_newer_version_is_refused_untouched(identity, tmp_path):
    identity.path.write_bytes(b"peerd identity 3\nanything")
    for use in (Identity, reset_identity):
        with pytest.raises(StorageError, match="newer peerd"):
            use(tmp_path)
    assert identity.path.read_bytes() == b"peerd identity 3\nanything"


def certificate_for(key, name, identity):
    """As any member can make: any key under any name."""
    own = certificates(identity)[0]
    builder = x509.CertificateBuilder(
        own.issuer, name, key.public_key(), 1, own.not_valid_before_utc, own.not_valid_after_utc
    )
    return builder.sign(Ed25519PrivateKey.generate(), None).public_bytes(Encoding.DER)


def test_another_hosts_name_in_a_certificate_does_not_give_its_id(identity):
    key = Ed25519PrivateKey.generate()
    certificate = certificate_for(key, certificates(identity)[0].subject, identity)
    assert certified_id(certificate) == hashlib.sha256(key.public_key().public_bytes_raw()).hexdigest()[:16]


def test_a_certificate_without_a_whole_ed25519_key_has_no_id(identity):
    other_kind = certificate_for(generate_private_key(SECP256R1()), x509.Name([]), identity)
    for certificate in (b"", other_kind, ssl.PEM_cert_to_DER_cert(identity.authority)[:150]):
        with pytest.raises(ValueError, match="certificate"):
            certified_id(certificate)


def test_tokens_are_safe_in_any_shell_and_hold_128_bits():
    for secret in (bytes(16), b"\xff" * 16, SECRET):
        assert re.fullmatch(r"[0-9a-z]{8}(-[0-9a-z]{8}){3}", write_token(secret))
        assert read_token(write_token(secret)) == secret


@pytest.mark.parametrize(
    "typed",
    [
        f"  '{TOKEN}'\r\n",
        f"“{TOKEN.upper()}”",
        TOKEN.replace("-", ""),
        TOKEN.replace("-", " \u2013\u00a0"),
        TOKEN.replace("0", "O").replace("1", "l"),
    ],
)
def test_a_token_survives_typing_and_pasting(typed):
    assert read_token(typed) == SECRET


def test_every_single_typo_is_refused_without_repeating_the_token():
    plain = TOKEN.replace("-", "")
    typos = {plain[:at] + char + plain[at + 1 :] for at in range(32) for char in ["", *"0123456789axyzu\x1b"]}
    for typo in typos - {plain}:
        with pytest.raises(BadRequest, match="peerctl invite") as refusal:
            read_token(typo)
        assert typo[:8] not in refusal.value.message and refusal.value.message.isprintable()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "line",
    [TOKEN, f'"{TOKEN}"  # ours', f'{{"token": "{TOKEN}"}}', f"peerctl join {TOKEN}", f"token = {TOKEN}"],
)
def test_a_key_file_is_read_as_people_save_it(tmp_path, encoding, line):
    (tmp_path / "key").write_bytes(f"# Küche\r\n\r\n {line}\r\n\r\n".encode(encoding))
    assert read_token_file(tmp_path / "key") == TOKEN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read key file .*No such file"),
        (b"# nothing\n", "holds no token"),
        (f"\n{TOKEN[:-1]}".encode(), "line 2: .* this has 31"),
        (f"{TOKEN}\n{write_token(bytes(16))}".encode(), "line 2: a second token"),
        (f"# Küche\n{TOKEN}".encode("cp1252"), "line 1: .*code page"),
        pytest.param(b"#" * 100_000, "too large", id="large"),
    ],
)
def test_a_bad_key_file_is_refused_with_the_cause(tmp_path, content, message):
    if content is not None:
        (tmp_path / "key").write_bytes(content)
    with pytest.raises(BadRequest, match=message):
        read_token_file(tmp_path / "key")

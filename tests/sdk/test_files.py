import json

import pytest
from cryptography.hazmat.primitives import serialization as ser
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa, x25519

from perpro import Credentials, InputError, SealingKey, SigningKey, load_sealing_key, load_signing_key, load_trust
from perpro._core.credentials import hash_secret
from perpro._core.keys import same_key
from perpro._files import changes
from perpro._files.text import read_text, write_new

TRUST = """
[principals.manager]
organisation = "acme"
keys = ["manager.pub.jwk"]

[engines.ruote]
sealing_keys = ["sealing.pub.jwk"]

[engines.ruote.workflows.billing]
owners = ["manager"]
actions = ["start", "get", "inspect", "pause", "resume", "abort"]
"""
KEY, SEALING = SigningKey.generate(), SealingKey.generate()


def private_pem(key, form=ser.PrivateFormat.PKCS8, encryption=None):
    return key.private_bytes(ser.Encoding.PEM, form, encryption or ser.NoEncryption()).decode()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="key", encoding="utf-8"):
        (tmp_path / name).write_bytes((content if isinstance(content, str) else json.dumps(content)).encode(encoding))
        return tmp_path / name

    save(KEY.to_jwk(), "manager.pub.jwk")
    save(SEALING.to_jwk(), "sealing.pub.jwk")
    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_trust_file_loads_with_paths_beside_it(saved, encoding):
    trust = load_trust(saved(TRUST.replace("\n", "\r\n"), "trust.toml", encoding))

    assert same_key(trust.principals["manager"].keys[0], KEY)
    assert trust.engines["ruote"].workflows["billing"].owners == {"manager"}


def test_a_trust_file_keeps_only_public_halves(saved):
    saved(SEALING.to_jwk(private=True), "sealing.pub.jwk")

    assert not load_trust(saved(TRUST, "trust.toml")).engines["ruote"].sealing_keys[0].is_private


def test_only_the_right_secret_authenticates(saved):
    text = TRUST + f'[principals.clerk]\norganisation = "acme"\nsecret_hash = "{hash_secret("right")}"'
    trust = load_trust(saved(text, "trust.toml"))
    attempts = [("clerk", "right"), ("clerk", "wrong"), ("clerk", ""), ("manager", ""), ("ghost", "right")]

    assert [trust.authenticate(Credentials(*attempt)) for attempt in attempts] == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "organisation",
            "organization",
            "principals.manager.organization: is not a known key; did you mean 'organisation'",
        ),
        ('owners = ["manager"]', 'owners = ["boss"]', "engines.ruote.workflows.billing.owners: .* no principal 'boss'"),
        ("manager.pub.jwk", "gone.jwk", "principals.manager.keys: .*gone.jwk: cannot be read"),
        ("manager.pub.jwk", "sealing.pub.jwk", "principals.manager.keys: .*it is a sealing key, of type X25519"),
        ('["sealing.pub.jwk"]', "[]", "engines.ruote.sealing_keys: .*at least 1"),
        ("principals.manager]", 'principals."a:b"]', "cannot hold a colon"),
        ("keys = [", 'secret_hash = "hunter2"\nkeys = [', "principals.manager.secret_hash: "),
        ("\n[principals", "version = 2\n[principals", "version: .*upgrade"),
        ("[engines.ruote]", '[principals."é"]\n[principals."e\u0301"]\n[engines.ruote]', "two Unicode spellings"),
        ('"acme"', "acme", "is not TOML: .*line 3"),
    ],
)
def test_a_fault_in_a_trust_file_is_named_with_its_key(saved, old, new, cause):
    with pytest.raises(InputError, match=f"trust.toml: .*{cause}") as caught:
        load_trust(saved(TRUST.replace(old, new, 1), "trust.toml"))

    assert "hunter2" not in str(caught.value)


def test_a_key_without_a_kid_gets_the_same_one_every_time(saved):
    members = {name: value for name, value in KEY.to_jwk(private=True).items() if name not in ("kid", "use")}

    assert load_signing_key(saved(members)).kid == KEY.kid
    assert len(KEY.kid) == 11


def test_a_set_gives_the_key_for_the_purpose(saved):
    path = saved({"keys": [SEALING.to_jwk(private=True), KEY.to_jwk(private=True)]})

    assert (load_signing_key(path).kid, load_sealing_key(path).kid) == (KEY.kid, SEALING.kid)


def test_a_jwk_cannot_claim_another_keys_public_half():
    mixed = {**SigningKey.generate().to_jwk(private=True), "x": KEY.to_jwk()["x"]}

    assert not same_key(SigningKey.from_jwk(mixed), KEY)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (KEY.to_jwk(), "holds a public key"),
        (private_pem(x25519.X25519PrivateKey.generate()), "it is a sealing key, of type X25519"),
        (SealingKey.generate("p256").to_jwk(private=True), "a signing key is needed"),
        (private_pem(rsa.generate_private_key(65_537, 1_024)), "1024 bits"),  # noqa: S505
        (private_pem(ec.generate_private_key(ec.SECP256K1())), "secp256k1 is not supported"),
        (private_pem(ed448.Ed448PrivateKey.generate()), "type is not supported"),
        (private_pem(ed25519.Ed25519PrivateKey.generate(), encryption=ser.BestAvailableEncryption(b"x")), "passphrase"),
        ({"kty": "oct", "k": "AAAA"}, "OKP, EC or RSA"),
        ({**KEY.to_jwk(private=True), "d": "AAAA"}, "damaged"),
        ({"keys": []}, "one or more JWKs"),
        ("{", "not JSON"),
        ("", "is not a JWK"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "key",
)
def test_an_unusable_key_is_named_as_such(saved, content, cause):
    with pytest.raises(InputError, match=f"key: .*{cause}"):
        load_signing_key(saved(content))


def test_a_new_file_replaces_nothing_not_even_through_a_link(tmp_path):
    write_new(tmp_path / "secret", "first", private=True)
    (tmp_path / "link").symlink_to(tmp_path / "elsewhere")

    for name in ("secret", "link"):
        with pytest.raises(InputError, match="already exists"):
            write_new(tmp_path / name, "second", private=True)

    assert (tmp_path / "secret").read_text() == "first"
    assert (tmp_path / "secret").stat().st_mode & 0o777 == 0o600
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize("changed", range(5))
def test_a_change_to_any_of_many_files_is_seen_within_one_round(tmp_path, monkeypatch, changed):
    monkeypatch.setattr(changes, "PER_LOOK", 2)
    paths, files = [tmp_path / str(number) for number in range(5)], changes.FilesRead()
    for path in paths:
        path.write_text("old")
    with files.noting():
        assert list(map(read_text, paths)) == ["old"] * 5
    assert not any(files.any_changed() for _ in range(4))

    paths[changed].write_text("new")

    assert any(files.any_changed() for _ in range(3))


def test_a_file_that_comes_back_just_after_it_was_missed_counts_as_changed(tmp_path, monkeypatch):
    def miss_it(*arguments):
        monkeypatch.undo()
        (tmp_path / "late").write_text("here")
        raise FileNotFoundError

    monkeypatch.setattr("os.open", miss_it)
    with (files := changes.FilesRead()).noting():
        read_text(tmp_path / "late")

    assert files.any_changed()

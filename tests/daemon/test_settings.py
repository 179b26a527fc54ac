import pytest

from peerd import limits
from peerd.daemon import settings
from peerd.daemon.settings import read_settings
from peerd.errors import BadRequest


@pytest.fixture(autouse=True)
def no_config_of_the_users(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))


def test_a_flag_wins_over_a_variable_and_a_variable_over_the_file(tmp_path):
    config = tmp_path / "peerd" / "peerd.toml"
    config.parent.mkdir()
    config.write_text(
        'name = "file"\ngroup = "file"\nstate-dir = "data"\nno_discovery = true\npeer = "x:1"\n'
    )
    variables = {"PEERD_NAME": "variable", "PEERD_GROUP": "/variable/", "PEERD_INTERFACE": "eth0, wlan0"}
    read = read_settings(["--name", "flag", "--max-bytes", "64M"], variables)
    assert (read.name, read.group, read.state_dir) == ("flag", "variable", config.parent / "data")
    assert (read.no_discovery, read.peer, read.interface) == (True, ["x:1"], ["eth0", "wlan0"])
    assert read.quotas().bytes == 64 * limits.MIB


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_config_file_saved_on_windows_is_read(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes('# für den Pi\r\nname = "küche"\r\n'.encode(encoding))
    assert read_settings([], {"PEERD_CONFIG": str(tmp_path / "c.toml")}).name == "küche"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('peers = ["x:1"]', "did you mean peer"),
        ("name = garage", "line 1"),
        ("name = 5", "name: "),
        ('fsync = "never"', "second, always"),
        ("max-tuples = 0", "1 or more"),
        ('state-dir = "a"\nstate_dir = "b"', "twice"),
    ],
)
def test_a_bad_config_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(BadRequest, match=cause):
        read_settings(["--config", str(tmp_path / "c.toml")], {})


def test_a_bad_variable_is_named():
    with pytest.raises(BadRequest, match="PEERD_NO_DISCOVERY"):
        read_settings([], {"PEERD_NO_DISCOVERY": "maybe"})


def test_the_default_quotas_leave_most_of_a_small_device_free(monkeypatch):
    monkeypatch.setattr(settings, "allowed_bytes", lambda: 512 * limits.MIB)
    assert vars(read_settings([], {}).quotas()) == vars(limits.Quotas())

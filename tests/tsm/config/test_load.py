import codecs
from importlib.resources import files
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.dpdw import Role
from tsm.config import ConfigError, load_config

CLEAN = """\
data_dir = "var/data"

[dicom]
ae_title = "TSM"
port = 11112

[timing]
beam_relay_ms = 100

[tms]
ae_title = "TMS"
port = 11113

[[storage]]
ae_title = "OST"
host = "127.0.0.1"
port = 11114

[[rooms]]
station = "LINAC1"
name = "Süd"

[[rooms.devices]]
roles = ["tdd", "ppd-master"]
ae_title = "TDD"
port = 11115
profile = "tdw2"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "tsm.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


@pytest.fixture
def refusal(load, tmp_path):
    def refusal(content):
        with pytest.raises(ConfigError) as caught:
            load(content)
        prefix = f"{tmp_path / 'tsm.toml'}: "
        lines = str(caught.value).split("\n")
        assert all(line.startswith(prefix) and line.isprintable() for line in lines)
        return "\n".join(line.removeprefix(prefix) for line in lines)

    return refusal


def test_paths_are_relative_to_the_file_and_listeners_default_to_loopback(load, tmp_path):
    config = load(CLEAN)
    assert config.data_dir == tmp_path / "var" / "data"
    assert (config.dicom.host, config.http.host) == ("127.0.0.1", "127.0.0.1")
    assert config.rooms[0].name == "Süd"
    assert config.rooms[0].devices[0].roles == (Role.TDD, Role.PPD_MASTER)


def test_the_default_data_folder_is_beside_the_file(load, tmp_path):
    assert load(CLEAN.replace('data_dir = "var/data"', "")).data_dir == tmp_path / "data"


AS_PEOPLE_SAVE_IT = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "joined files": CLEAN.replace("[tms]", "\ufeff[tms]"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "Notepad's Unicode": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "end-of-file mark": CLEAN + "\x1a",
    "code page in a comment": "# Gerät für Süd\n".encode("cp1252") + CLEAN.encode(),
    "Windows path": CLEAN.replace('"var/data"', r"'var\data'"),
    "escaped Windows path": CLEAN.replace('"var/data"', r'".\\var\\data\\"'),
    "letter case": CLEAN.replace('"tdd", "ppd-master"', '"TDD", "PPD_Master"').replace("dw", "DW"),
    "padding": CLEAN.replace('"LINAC1"', '" LINAC1 "').replace('"127.0.0.1"', '"127.0.0.1 "'),
    "quoted number": CLEAN.replace("11113", '"11113"'),
}


@pytest.mark.parametrize("form", AS_PEOPLE_SAVE_IT)
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, form):
    assert load(AS_PEOPLE_SAVE_IT[form]) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("_relay_ms", "_relay", "timing.beam_relay: unknown key; did you mean beam_relay_ms?"),
        ("[tms]", "[TMS]", "TMS: unknown key; did you mean tms?"),
        ("port = 11115", "prot = 1", "rooms[LINAC1].devices[TDD].prot: unknown key; did you mean"),
        ("[tms]", 'data_dir = "x"\n[tms]', "timing.data_dir: unknown key; it belongs above the"),
        ("[timing]\n", "", "dicom.beam_relay_ms: unknown key; it belongs under [timing]"),
        ("port = 11113", "port = 1\nfax = 2", "tms.fax: unknown key; the keys here are ae_title,"),
        ("port = 11113", "", "tms.port: this key is required"),
        ('ae_title = "TDD"', "", "rooms[LINAC1].devices[#1].ae_title: this key is required"),
        ("11113", "70000", "tms.port: should be less than or equal to 65535 (found 70000)"),
        ("11113", "true", "tms.port: this key does not take true or false (found true)"),
        ("11113", '"dicom"', "tms.port: should be a whole number (found 'dicom')"),
        ("= 100", "= nan", "timing.beam_relay_ms: should be a finite number"),
        ("= 100", "= 0", "timing.beam_relay_ms: should be greater than 0"),
        ('"127.0.0.1"', '"pacs:104"', "storage[OST].host: a host is a name or an IP address"),
        ('"TSM"', '"SEVENTEEN_LETTERS"', "dicom.ae_title: an AE title is 1 to 16 ASCII"),
        ('"TDD"', '"OST"', "the AE title OST is used 2 times"),
        ('"tdd",', '"linac",', "rooms[LINAC1].devices[TDD].roles: should be 'ppas', 'pprs',"),
        ('["tdd", "ppd-master"]', '"tdd"', "rooms[LINAC1].devices[TDD].roles: should be a list"),
        ('["tdd", "ppd-master"]', "[]", "rooms[LINAC1].devices[TDD].roles: needs at least one"),
        ("[[storage]]", "[storage]", "storage: there may be several, so write the heading as [["),
        ("[tms]", "[[tms]]", "tms: should be a table"),
        ('"LINAC1"', "1", "rooms[1].station: should be text in quotes (found 1)"),
        ('name = "Süd"', 'monitoring = "always"', 'rooms[LINAC1]: monitoring = "always" needs'),
        ("[tms]", '[http]\nkey = "k"\n[tms]', "http: a key is given without its certificate"),
        ("11113", '1\ncertificate = "c"', "TMS has a certificate, which needs [dicom.tls]"),
        ('"var/data"', '""', "data_dir: should not be empty"),
        ('"var/data"', r"'C:\tsm'", "data_dir: a Windows drive or share"),
        ('"var/data"', r'"var\new"', 'data_dir: between "double quotes" a backslash'),
        ('"var/data"', r'"var\data"', r'line 1 (data_dir = "var\data"): between "double quotes"'),
        ('"TSM"', "\u201cTSM\u201d", "line 4 (ae_title = \u201cTSM\u201d): write straight quotes"),
        ('"TSM"', "TSM", "line 4 (ae_title = TSM): text needs quotes"),
        ('"127.0.0.1"', "127.0.0.1", "line 16 (host = 127.0.0.1): text needs quotes"),
        ("= 100", "= 1,5", "line 8 (beam_relay_ms = 1,5): write a number with a decimal point"),
        ("= 100", "= 1\nbeam_relay_ms = 2", "line 9 (beam_relay_ms = 2): this is already set"),
        ('"tdw2"\n', '"tdw', 'line 27 (profile = "tdw): not valid TOML: unterminated string'),
        ("[tms]", '"\\u001b[2J" = 1\n[tms]', r"timing.\x1b[2J: unknown key"),
    ],
)
def test_one_fault_gets_one_line_with_key_and_cause(refusal, old, new, message):
    assert CLEAN.count(old) == 1
    said = refusal(CLEAN.replace(old, new))
    assert said.startswith(message)
    assert "\n" not in said


def test_several_faults_are_reported_together(refusal):
    said = refusal(CLEAN.replace("11113", "0").replace("profile", "profil"))
    assert [line.split(":")[0] for line in said.split("\n")] == [
        "rooms[LINAC1].devices[TDD].profil",
        "tms.port",
    ]


def test_a_flood_of_faults_is_cut_short(refusal):
    said = refusal("".join(f"key{n} = 1\n" for n in range(50)) + CLEAN)
    assert said.split("\n")[8:] == ["and 42 more"]


@pytest.mark.parametrize(("name", "encoding"), [("Süd", "cp1252"), ("治療室ソ", "cp932")])
def test_a_code_page_in_a_value_is_not_guessed(refusal, name, encoding):
    said = refusal(CLEAN.replace("Süd", name).encode(encoding))
    assert "name" in said
    assert said.endswith("save the file as UTF-8")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(128) + b"DICM", "binary data"),
        (CLEAN.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"#" * (5 << 20), "larger than 4 MiB"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a" + b".a" * 2000 + b" = 1", "nested too deeply"),
        (b"", "tms: this key is required"),
    ],
    ids=["DICOM", "cut", "huge", "deep list", "deep key", "empty"],
)
def test_a_file_that_is_no_configuration_is_refused(refusal, content, cause):
    assert cause in refusal(content)


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.toml: cannot be read: No such file"):
        load_config(tmp_path / "absent.toml")
    with pytest.raises(ConfigError, match="Is a directory"):
        load_config(tmp_path)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "tsm.toml"


@given(start=st.integers(0, 2200), length=st.integers(0, 40), filling=st.binary(max_size=6))
def test_any_damage_gives_a_configuration_or_a_message(scratch: Path, start, length, filling):
    starter = (files("tsm.cli") / "starter.toml").read_bytes()
    scratch.write_bytes(starter[:start] + filling + starter[start + length :])
    try:
        result = load_config(scratch).rooms
    except ConfigError as error:
        result = str(error).startswith(f"{scratch}: ")
    assert result

"""docs/configuration.md and the examples, held against the model."""

import re
import tomllib
import typing
from importlib.resources import files

import pytest
from pydantic import BaseModel

from protocols.dpdw import Role
from tests.support.environment import REPOSITORY
from tsm.config import Config, load_config

PAGE = (REPOSITORY / "docs" / "configuration.md").read_text(encoding="utf-8")


def section_of(annotation):
    for candidate in (annotation, *typing.get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, BaseModel):
            return candidate
    return None


def model_keys(model=Config, prefix=""):
    for name, field in model.model_fields.items():
        if section := section_of(field.annotation):
            yield from model_keys(section, f"{prefix}{name}.")
        elif field.is_required():
            yield prefix + name, "required"
        else:
            default = field.default
            if isinstance(default, tuple):
                default = list(default)
            yield (
                prefix + name,
                default if isinstance(default, int | float | list) else str(default),
            )


def documented_keys():
    for heading, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", PAGE, re.MULTILINE):
        prefix = f"{heading.strip('`[]')}." if heading.startswith("`") else ""
        for table in re.findall(r"\| Key \| Default .*\n((?:\|.*\n)+)", text):
            for key, cell in re.findall(r"^\| `(\w+)` \| (.*?) \| \S", table, re.MULTILINE):
                words = {"required": "required", "none": "None"}
                yield prefix + key, words.get(cell) or tomllib.loads(f"v = {cell.strip('`')}")["v"]


def test_the_page_gives_every_key_with_its_default_and_no_other():
    assert dict(documented_keys()) == dict(model_keys())


def test_the_page_gives_every_role():
    assert [role for role in Role if f"| `{role}` |" not in PAGE] == []


def test_the_page_opens_with_a_complete_file():
    sample = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    assert Config.model_validate(tomllib.loads(sample)).rooms[0].station == "LINAC1"


@pytest.mark.parametrize(
    ("name", "stations"),
    [
        ("multi-vendor-room", ["LINAC1"]),
        ("proton-room", ["GANTRY1"]),
        ("department", ["LINAC1", "LINAC2", "LINAC3"]),
    ],
)
def test_an_example_loads(name, stations):
    config = load_config(REPOSITORY / "examples" / "configs" / f"{name}.toml")
    assert [room.station for room in config.rooms] == stations


def test_the_starter_file_loads_with_its_suggestions_switched_on():
    text = (files("tsm.cli") / "starter.toml").read_text(encoding="utf-8")
    switched_on = re.sub(r"(?m)^# (?=\[|\w+ = )", "", text)
    config = Config.model_validate(tomllib.loads(switched_on))
    assert config.dicom.tls.port == 2762
    assert config.rooms[0].devices[0].certificate.name == "tdd.pem"

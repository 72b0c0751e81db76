"""A program written against any release keeps working. Things may be added, but none may be required."""

import json
from types import SimpleNamespace

import pytest

from cbct_mbir.io.resume.sweep_points import _settings_text
from cbct_mbir.settings import Config
from tests.released import surface
from tests.released.releases import NEWEST, RELEASES, recorded

for_each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def newly_required(now, then):
    return [name for name, item in now.items() if item["required"] and not then.get(name, {}).get("required")]


@for_each_release
def test_commands_and_flags(release):
    now = surface.commands()
    for command, flags in recorded(release, "surface")["commands"].items():
        assert not newly_required(now[command], flags), command
        for name, flag in flags.items():
            kept = now[command][name]
            assert all(kept[key] == flag[key] for key in ("nargs", "multiple", "is_flag")), (command, name)
            assert set(flag["choices"]) <= set(kept["choices"]), (command, name)


@for_each_release
def test_config_keys_take_every_form_that_they_took(release):
    now, then = surface.config_keys(), recorded(release, "surface")["config"]
    for key, described in then.items():
        assert not [form for form in described["forms"] if form not in now[key]["forms"]], key
    in_known_mappings = {key: item for key, item in now.items() if key.rpartition(".")[0] in (*then, "")}
    scalars_then = {key for key, item in then.items() if "mapping" not in str(item["forms"])}
    assert not [
        key for key in newly_required(in_known_mappings, then) if key.rpartition(".")[0] not in scalars_then
    ]


@for_each_release
def test_the_python_api(release):
    def positional(parameters):
        return [name for name, parameter in parameters.items() if parameter["positional"]]

    now = surface.api()
    for name, parameters in recorded(release, "surface")["api"].items():
        assert now[name].keys() >= parameters.keys(), name
        assert positional(now[name])[: len(positional(parameters))] == positional(parameters), name
        assert not newly_required(now[name], parameters), name


def test_a_sweeps_points_are_named_by_no_key_that_the_newest_release_lacked():
    """Or the points that it stored for a simulated scan would be solved again."""
    scan = SimpleNamespace(config=Config(simulation={}), report={})
    named = {f"{name}.{key}" for name, keys in json.loads(_settings_text(scan)).items() for key in keys}
    assert named <= recorded(NEWEST, "surface")["config"].keys()

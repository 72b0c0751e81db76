"""What programs may rely on, as plain data: commands, flags, config keys, the API and file layouts."""

import dataclasses
import inspect

import click
import h5py

import cbct_mbir
from cbct_mbir.cli import main
from cbct_mbir.settings import Config


def commands(command=main, words=()):
    """For each command, its flags and its arguments, which are named by position."""
    found, arguments = {}, [p for p in command.params if isinstance(p, click.Argument)]
    for parameter in command.params:
        described = parameter.to_info_dict()
        shape = {key: described.get(key) for key in ("nargs", "multiple", "is_flag", "required")}
        shape["choices"] = list(described["type"].get("choices", ()))
        for name in [str(arguments.index(parameter))] if parameter in arguments else parameter.opts:
            found[name] = shape
    nested = [commands(sub, (*words, name)) for name, sub in getattr(command, "commands", {}).items()]
    return {" ".join(words): found} | {name: flags for group in nested for name, flags in group.items()}


def config_keys():
    """For each dotted key, the JSON schemas of the forms that it takes, and whether it must be given."""
    schema, found = Config.model_json_schema(), {}

    def forms(node, key):
        if "$ref" in node:
            model = schema["$defs"][node["$ref"].rpartition("/")[2]]
            walk(model, f"{key}.")
            return ["mapping"]
        if "anyOf" in node:
            return [form for option in node["anyOf"] for form in forms(option, key)]
        if "enum" in node or "const" in node:
            return node.get("enum") or [node["const"]]
        if "$ref" in node.get("items", {}):
            return [f"list of {form}" for form in forms(node["items"], key)]
        return [
            {name: value for name, value in node.items() if name not in ("title", "default", "description")}
        ]

    def walk(model, prefix):
        for name, node in model["properties"].items():
            found[prefix + name] = {
                "forms": forms(node, prefix + name),
                "required": name in model.get("required", ()),
            }

    walk(schema, "")
    return found


def api(module=cbct_mbir):
    """For each exported function or dataclass, its parameters in order."""
    found = {}
    for name in module.__all__:
        exported = getattr(module, name)
        if inspect.ismodule(exported):
            found |= {f"{name}.{inner}": parameters for inner, parameters in api(exported).items()}
        elif inspect.isfunction(exported) or dataclasses.is_dataclass(exported):
            found[name] = {
                p.name: {"positional": p.kind == p.POSITIONAL_OR_KEYWORD, "required": p.default is p.empty}
                for p in inspect.signature(exported).parameters.values()
            }
        else:
            found[name] = {}
    return found


def layout_of(path):
    """The root attributes of an HDF5 file, and its datasets with their numbers of dimensions."""
    with h5py.File(path) as file:
        names = [f"@{name}" for name in file.attrs]
        file.visititems(lambda name, item: names.append(f"{name} {getattr(item, 'ndim', 'group')}"))
    return names


def surface():
    return {"commands": commands(), "config": config_keys(), "api": api()}

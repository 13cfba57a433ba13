"""The public interface as plain data. To record a release, run this file with that release's Python."""

import dataclasses
import importlib
import inspect
import json
import types

import typer

from mrblat.cli.entry import app
from mrblat.inference import method_names
from mrblat.inference.methods import resolve_settings

PACKAGES = ("mrblat.models", "mrblat.inference", "mrblat.comparisons", "mrblat.cli")


def parameters(function):
    """[name, kind, default] for each, with None for the default of one that is required."""
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def described(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    if issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__[1:]]}
    inherited = set(dir(tuple)) if issubclass(value, tuple) else set()
    members = {name: getattr(value, name) for name in dir(value) if not name.startswith("_") and name not in inherited}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    return {
        "parameters": parameters(value),
        "attributes": sorted({*members, *fields}),
        "methods": {
            name: parameters(member)
            for name, member in members.items()
            if isinstance(member, types.FunctionType | types.MethodType)
        },
    }


def flags(command):
    return {
        own.name: {"spellings": own.opts, "values": own.nargs, "required": own.required, "default": repr(own.default)}
        for own in command.params
    }


def interface():
    packages = {name: importlib.import_module(name) for name in PACKAGES}
    return {
        "names": {
            f"{at}.{name}": described(getattr(own, name)) for at, own in packages.items() for name in own.__all__
        },
        "commands": {name: flags(command) for name, command in typer.main.get_command(app).commands.items()},
        "settings": {name: resolve_settings(name).model_dump() for name in method_names()},
    }


if __name__ == "__main__":
    lines = {
        part: ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        for part, entries in interface().items()
    }
    print("{\n" + ",\n".join(f' "{part}": {{\n{text}\n }}' for part, text in lines.items()) + "\n}")

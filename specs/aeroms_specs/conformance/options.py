"""Checks of any plugin's class and options."""

import pickle
import tomllib
from typing import Any

import attrs
import tomli_w

from aeroms_specs.conformance.support import attempt, require
from aeroms_specs.options import structure, unstructure

_ENGINE_KEYS = {"use", "enabled", "optional", "suffix", "reads"}


def is_a_named_frozen_class(plugin: Any, example: Any) -> None:
    cls = type(plugin)
    require(plugin, isinstance(getattr(cls, "name", None), str), "has no name. Add name: ClassVar[str].")
    frozen = False
    try:
        plugin.name = cls.name
    except AttributeError as error:
        frozen = isinstance(error, attrs.exceptions.FrozenInstanceError)
    require(plugin, frozen, "is not frozen. Decorate it with @attrs.frozen(kw_only=True).")
    taken = _ENGINE_KEYS & set(attrs.fields_dict(cls))
    require(plugin, not taken, f"has the options {sorted(taken)}, which are keys of the engine. Rename them.")


def options_round_trip(plugin: Any, example: Any) -> None:
    with attempt(plugin, "to have its options written to TOML and read back"):
        again = structure(tomllib.loads(tomli_w.dumps(unstructure(plugin))), type(plugin), plugin.name)
    require(
        plugin, again == plugin, f"comes back from a pipeline file as {again!r}. Use plain types and tuples."
    )


def survives_pickling(plugin: Any, example: Any) -> None:
    with attempt(plugin, "to be pickled, as workers need. Define it at the top of a module"):
        again = pickle.loads(pickle.dumps(plugin))
    require(plugin, again == plugin, "differs after pickling. Keep all of its state in its options.")


CHECKS = [is_a_named_frozen_class, options_round_trip, survives_pickling]

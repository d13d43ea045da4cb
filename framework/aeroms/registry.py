"""Finding plugins. A fault in one is kept, and raised only to those who ask for it."""

from collections import defaultdict
from collections.abc import Iterable
from importlib import metadata
from typing import Any

import attrs
import entrypoints
import pluggy

from aeroms_specs import SPEC_VERSION, ConfigError
from aeroms_specs.hooks import Hooks
from aeroms_specs.options import suggestion

#: Kind of plugin: its hook, and the method that a class of that kind must have.
KINDS = {
    "source": ("aeroms_sources", "read"),
    "calibrator": ("aeroms_mz_calibrators", "apply"),
    "integrator": ("aeroms_peak_integrators", "apply"),
    "quantifier": ("aeroms_quantifiers", "apply"),
    "size-inverter": ("aeroms_size_inverters", "apply"),
    "exporter": ("aeroms_exporters", "export"),
    "instrument": ("aeroms_instruments", None),
    "figure": ("aeroms_figures", None),
    "command": ("aeroms_commands", None),
}


@attrs.frozen
class Entry:
    """One announced thing, and the distribution (with its version) that it came from."""

    kind: str
    name: str
    thing: Any
    origin: str


def installed_entry_points() -> list[tuple[entrypoints.EntryPoint, str]]:
    """Our entry points, each with its distribution. The one use of ``entrypoints``."""
    found = {}
    for point in entrypoints.get_group_all("aeroms"):
        origin = f"{point.distro.name} {point.distro.version}" if point.distro else point.module_name
        found[point.module_name, point.object_name] = (point, origin)
    return list(found.values())


def own_version() -> str:
    return metadata.version("aeroms")


class Registry:
    """The installed plugins, and any ``extra`` modules or objects that implement hooks."""

    def __init__(self, extra: Iterable[object] = ()) -> None:
        self.broken: dict[str, str] = {}
        self._entries: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        self._plugins: list[object] = []
        for point, origin in installed_entry_points():
            try:
                self._add(point.load(), origin)
            except (Exception, SystemExit) as error:
                self.broken[f"{point.name} ({origin})"] = _describe(error)
        for plugin in extra:
            origin = f"{getattr(plugin, '__name__', type(plugin).__name__)} (in process)"
            try:
                self._add(plugin() if isinstance(plugin, type) else plugin, origin)
            except Exception as error:
                raise ConfigError(f"The plugin {origin} cannot be registered: {_describe(error)}") from error

    def entries(self, kind: str | None = None) -> list[Entry]:
        """All entries of a kind, clashing ones too, in a fixed order."""
        found = [entry for group in self._entries.values() for entry in group if kind in (None, entry.kind)]
        return sorted(found, key=lambda entry: (list(KINDS).index(entry.kind), entry.name, entry.origin))

    def get(self, kind: str, name: str, where: str = "") -> Entry:
        """The one plugin of that kind and name. An error message starts with ``where``."""
        found = self._entries.get((kind, name)) or self._entries.get((kind, name.strip().lower()), [])
        if len(found) == 1:
            return found[0]
        if found:
            origins = " and by ".join(entry.origin for entry in found)
            raise ConfigError(f"{where}the {kind} {name!r} is claimed by {origins}. Uninstall or rename one.")
        lines = [f"{where}no {kind} {name!r} is installed. {suggestion(name, self.names(kind))}"]
        lines += [
            f"It may be in {plugin}, which failed to load: {why}" for plugin, why in self.broken.items()
        ]
        raise ConfigError("\n".join(lines))

    def names(self, kind: str) -> list[str]:
        return sorted({entry.name for entry in self.entries(kind)})

    def _add(self, plugin: object, origin: str) -> None:
        if any(plugin is other for other in self._plugins):  # installed, and passed in as well
            return
        version = getattr(plugin, "aeroms_spec_version", 1)
        if version not in range(1, SPEC_VERSION + 1):
            raise ConfigError(
                f"it was written for spec version {version!r}, and this aeroms has version {SPEC_VERSION}. "
                "Upgrade aeroms, or install a release of the plugin that fits."
            )
        manager = pluggy.PluginManager("aeroms")
        manager.add_hookspecs(Hooks)
        manager.register(plugin)
        manager.check_pending()  # a misspelt hook would otherwise be ignored
        entries = [
            _entry(kind, thing, origin)
            for kind, (hook, _) in KINDS.items()
            for things in getattr(manager.hook, hook)()
            for thing in things
        ]
        self._plugins.append(plugin)
        for entry in entries:
            self._entries[entry.kind, entry.name].append(entry)


def _entry(kind: str, thing: Any, origin: str) -> Entry:
    method = KINDS[kind][1]
    if not isinstance(getattr(thing, "name", None), str):
        raise ConfigError(f"the {kind} {thing!r} has no name. Give it one, as text.")
    if method and not (isinstance(thing, type) and attrs.has(thing) and hasattr(thing, method)):
        raise ConfigError(f"the {kind} {thing.name!r} must be an attrs class with a method {method}.")
    return Entry(kind, thing.name, thing, origin)


def _describe(error: BaseException) -> str:
    return str(error) if isinstance(error, ConfigError) else f"{type(error).__name__}: {error}"

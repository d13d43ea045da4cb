"""Announces the exporters."""

from aeroms_plugins.exporters.tidy_csv import Csv
from aeroms_specs import Exporter, hookimpl


@hookimpl
def aeroms_exporters() -> list[type[Exporter]]:
    return [Csv]

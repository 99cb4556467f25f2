"""The one place that reads what users write: text in any encoding, tables, YAML and configs."""

from compaware_flight.files.config import dump_config, load_config, override
from compaware_flight.files.presets import preset_names
from compaware_flight.files.table import Table, read_table
from compaware_flight.files.text import read_text
from compaware_flight.files.versions import FORMAT_VERSION, check_version
from compaware_flight.files.yaml import read_yaml

__all__ = [
    "FORMAT_VERSION",
    "Table",
    "check_version",
    "dump_config",
    "load_config",
    "override",
    "preset_names",
    "read_table",
    "read_text",
    "read_yaml",
]

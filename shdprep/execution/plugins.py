"""The choice of Nipype plugin."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from shdprep.datasets.text import read_text
from shdprep.errors import UsageError

# Those that return when the work is done. The *Graph plugins return once it is submitted.
PLUGINS = ("Linear", "MultiProc", "SLURM", "SGE", "PBS", "LSF", "Condor", "OAR")


@dataclass(frozen=True)
class Plugin:
    name: str = "Linear"
    arguments: dict[str, Any] = field(default_factory=dict)

    def within(self, cores: int, memory_gb: float) -> "Plugin":
        if self.name != "MultiProc":
            return self
        limits = {"n_procs": cores, "memory_gb": memory_gb, "raise_insufficient": False}
        return Plugin(self.name, limits | self.arguments)


def read_plugin(path: Path | None) -> Plugin:
    if path is None:
        return Plugin()
    try:
        content = yaml.safe_load(read_text(path))
        plugin = Plugin(content["plugin"], dict(content.get("plugin_args") or {}))
    except (yaml.YAMLError, KeyError, TypeError, ValueError):
        raise UsageError(
            f"{path} is not a plugin file. Write YAML with `plugin: NAME` and `plugin_args`."
        ) from None
    if plugin.name not in PLUGINS:
        raise UsageError(
            f"{path} names the plugin {plugin.name!r}. Use one of {', '.join(PLUGINS)}."
        )
    return plugin

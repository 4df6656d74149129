"""The options of `merge`."""

from dataclasses import dataclass

from skatter.options.common import ClusterOptions, OutputOptions


@dataclass(frozen=True)
class MergeOptions:
    output: OutputOptions
    where: ClusterOptions

"""Options that several commands share, declared once."""

from typing import Annotated, Any

import typer

SAMPLES, SETS, TESTS, WHERE = "Traits and samples", "Sets and variants", "Tests", "Where to run"


def option(
    text: str, panel: str | None = None, metavar: str | None = None, default: str | bool = False, *names: str
) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=default)


Text = str | None
Genotypes = Annotated[
    list[str],
    typer.Argument(help="Stores, or .bed, .pgen, .bgen, VCF, BCF or VCF Zarr files.", show_default=False),
]
RunDirectory = Annotated[str, typer.Argument(metavar="DIR", help="A run folder.", show_default=False)]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier run wrote in --out.")]
HardCalls = Annotated[
    bool, typer.Option("--hard-calls", help="Use genotype calls even where there are dosages.")
]
Report = Annotated[bool, typer.Option(help="Write report.html.")]
Workers = Annotated[int | None, option("Processes on this machine.", WHERE, "N", "all usable cores")]
Scheduler = Annotated[Text, option("A running Dask scheduler.", WHERE, "ADDRESS")]
Cluster = Annotated[Text, option("A SLURM or Kubernetes cluster file.", WHERE, "FILE")]
Masks = Annotated[Text, option("REGENIE mask definitions.", SETS, "FILE")]
MaskLabels = Annotated[Text, option("Masks as SAIGE writes them: 'lof,missense;lof'.", SETS, "MASKS")]
MaxMaf = Annotated[
    Text, option("MAF limits, or 'singleton'. Each is crossed with each mask.", SETS, "A,B", "0.5")
]
Rho = Annotated[Text, option("The SKAT-O grid.", TESTS, "A,B", "0,0.01,0.04,0.09,0.25,0.5,1")]

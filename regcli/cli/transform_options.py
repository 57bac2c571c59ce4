"""Options of the commands that read transforms and points."""

import click

TOOLS = ("itk", "ants", "fsl", "niftyreg", "greedy")

from_option = click.option(
    "--from",
    "format",
    metavar="FORMAT",
    type=click.Choice([*TOOLS, "fsl-relative", "fsl-absolute"], case_sensitive=False),
    help=f"The tool that wrote a transform file which does not say so itself: {', '.join(TOOLS)}.",
)

ras_option = click.option("--ras", is_flag=True, help="Columns x,y,z of point files are RAS instead of LPS.")

"""Provides the command `assess`."""

from typing import Any

import click

from fastdenoise.cli import flags
from fastdenoise.cli.analysis_commands import check_picture
from fastdenoise.cli.printing import say


@click.command(cls=flags.Grouped)
@click.argument("source", metavar="IN", type=flags.PATH)
@click.option("--output", "--plot", "-o", type=flags.PATH, help="Plot the table, as in kept.png.")
@click.option("--overwrite", is_flag=True, help="Let the plot replace a file.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
@click.option("--seed", type=click.IntRange(0), default=0, help="The seed of the signals' places.")
@flags.model
@flags.evidence
@flags.series
@flags.stripes()
@flags.reading
def assess(source: str, output: str | None, overwrite: bool, as_json: bool, **given: Any) -> None:
    """Plant spots and lines in a sample of a file, and say how much of them denoising keeps.

    \b
    Examples:
      fastdenoise assess cells.tif -o kept.png
      fastdenoise assess movie.tif --series --model tv --json
    """
    from fastdenoise.api.trusting import assessment_of
    from fastdenoise.cli import figures, paths
    from fastdenoise.cli.reading import Reading
    from fastdenoise.run import planning

    model, reading = flags.chosen_model(given) or "auto", Reading.take(given)
    if output:
        if output == source:
            raise click.UsageError(f"{output} is the input; choose another name")
        check_picture(output, overwrite, source, given["repeat"], keeps=True)
    if len(pairs := paths.inputs_in([source], reading.per_slice, bool(reading.series))) > 1:
        raise click.UsageError(f"assess takes one image, but there are {len(pairs)}")
    options = {"bounds": given["box"], "strength": given["strength"]}
    options = {name: value for name, value in options.items() if value is not None}
    options = options if reading.series else planning.with_series_axis(model, options)
    with reading.with_evidence([source], given["repeat"]).source(pairs[0], True, options) as pixels:
        pixels.by_product = "assessment"
        report = assessment_of(pixels, model, given["seed"])
    say(*([report.to_json()] if as_json else str(report).splitlines()))
    if output:
        figures.save(report.plot(), output)

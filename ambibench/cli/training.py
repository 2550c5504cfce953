"""The command that trains an encoder."""

from pathlib import Path
from typing import Any

import click

from ambibench.cli import options
from ambibench.support.console import note, quoted_for_shell
from ambibench.support.files import folder_name
from ambibench.versions.catalogue import BENCHMARKS


@click.command()
@click.argument("model")
@click.option(
    "--benchmark",
    type=click.Choice(list(BENCHMARKS)),
    help="Train on scenes like its training split's.  [default: v2; a shipped model and a run "
    "that resumes have their own]",
)
@click.option(
    "--plan",
    type=click.Path(path_type=Path),
    metavar="FILE|NAME",
    help="Train on this plan's scenes instead: your own, or a shipped one such as varied.  "
    "[default: as for --benchmark]",
)
@click.option(
    "--init",
    metavar="WEIGHTS",
    help="Fine-tune: start from this file of weights, or from this shipped method's.  "
    "[default: new weights, or those that a shipped model builds on]",
)
@click.option(
    "--steps",
    type=options.COUNT,
    metavar="N",
    help="The length of the whole run.  [default: the recipe's, or 2000]",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    metavar="N",
    help="Sets the first weights and the scenes.  [default: the recipe's, or 0]",
)
@click.option(
    "--recipe",
    metavar="NAME|FILE",
    help="A TOML file of settings, or the name of a shipped model's recipe.  "
    "[default: your module's own, or a shipped model's recipe named cpu]",
)
@click.option(
    "--minutes",
    type=click.FloatRange(min=0),
    metavar="N",
    help="Save and pause after this long. The same command goes on.  [default: no limit]",
)
@click.option(
    "--accept-changed-code",
    is_flag=True,
    help="Resume a run although the model's code has changed, as after mending a typo.",
)
@click.option("--tensorboard", is_flag=True, help="Also log the curve for TensorBoard, in --out.")
@click.option("--device", default="cpu", help="A PyTorch device, such as cuda.")
@options.corpora
@click.option(
    "--out", type=options.FOLDER, help="The run's folder.  [default: ambibench-training/NAME]"
)
def train(
    model: str,
    benchmark: str | None,
    plan: Path | None,
    corpora: Path | None,
    out: Path | None,
    **choices: Any,
) -> str | None:
    """Train an encoder, or resume a run. Needs PyTorch.

    MODEL is your own PyTorch module, as file.py:Name or package.module:Name, or the name of a
    shipped model such as wiener-net-2. The command prints the method that runs the best checkpoint.
    """
    from ambibench.training import loop
    from ambibench.training.sources import DataSource
    from ambibench.training.task import ModuleTask, find_task

    source, task = DataSource(corpora, benchmark, plan), find_task(model)
    out = out or Path("ambibench-training") / folder_name(task.name)
    outcome = loop.train(task, loop.Options(out=out, source=source, **choices))
    if outcome is None:
        return None
    if outcome.steps_left:
        note(f"The run has {outcome.steps_left:,} steps left; the same command goes on from here.")
    if (best := outcome.best) is None:
        return None
    if test_data := best.get("test_data"):
        note(f"Warning: it was trained on {' and '.join(test_data)}, so it cannot be entered.")
    method = str(out / "best.safetensors")
    if isinstance(task, ModuleTask):
        method = f"{model.strip()}@{method}"
    steps, scenes = [], f" --benchmark {best['benchmark']}" if "benchmark" in best else ""
    if plan:
        rows, data = (quoted_for_shell(str(out / name)) for name in ("scenes.jsonl", "scenes"))
        steps.append(f"ambibench plan {quoted_for_shell(str(plan))} --out {rows}")
        steps.append(f"ambibench generate --manifest {rows} --out {data}")
        scenes = f" --data {data}"
    steps.append(f"ambibench score --method {quoted_for_shell(method)}{scenes}")
    note(f"The best checkpoint is that of step {best['step']:,}, and the curve is in {out}.")
    note("Next: " + "\n      ".join(steps))
    click.echo(method)
    return method

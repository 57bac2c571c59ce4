"""The table and the plot of a benchmark's runs."""

from collections import defaultdict
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.compare.score import DICE

Run = dict[str, Any]


def by_suite(runs: list[Run]) -> dict[str, dict[str, list[Run]]]:
    grouped: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        grouped[run["suite"]][run["tool"]].append(run)
    return grouped


def table(runs: list[Run]) -> str:
    """Means over the cases that finished. Speed is compared on the cases that greedy finished too."""
    lines = [
        "| Suite | Tool | Measure | Mean | Folded cells | Seconds | × greedy's speed | Peak MB |",
        "|---" * 8 + "|",
    ]
    for suite, tools in by_suite(runs).items():
        greedy = {run["case"]: run["seconds"] for run in tools.get("greedy", []) if "value" in run}
        for tool, tried in tools.items():
            done = [run for run in tried if "value" in run]
            name = tool if len(done) == len(tried) else f"{tool} ({len(tried) - len(done)} of {len(tried)} failed)"
            cells = ["–"] * 6
            if done:
                both = [(greedy[run["case"]], run["seconds"]) for run in done if run["case"] in greedy]
                theirs, own = (sum(pair[side] for pair in both) for side in (0, 1))
                cells = [
                    done[0]["measure"],
                    f"{mean(run['value'] for run in done):.{3 if done[0]['measure'] == DICE else 2}f}",
                    str(sum(run["folded_cells"] for run in done)),
                    f"{mean(run['seconds'] for run in done):.1f}",
                    f"{theirs / own:.1f}" if both else "–",
                    f"{max(run['peak_mb'] for run in done):.0f}",
                ]
            lines.append("| " + " | ".join([suite, name, *cells]) + " |")
    return "\n".join(lines) + "\n"


def plot(runs: list[Run], path: Path) -> None:
    from matplotlib.figure import Figure

    suites = by_suite([run for run in runs if "value" in run])
    columns = min(len(suites), 4)
    rows = -(-len(suites) // columns)
    figure = Figure(figsize=(3.4 * columns, 2.9 * rows), layout="constrained")
    for place, (suite, tools) in enumerate(suites.items(), 1):
        panel = figure.add_subplot(rows, columns, place, title=suite, xscale="log", xlabel="seconds")
        for tool, done in tools.items():
            at = mean(run["seconds"] for run in done), mean(run["value"] for run in done)
            panel.plot(*at, "o", color="#0b6fb8" if tool.startswith("reg") else "#888888")
            rise = -9 if tool in ("reg default", "ants") else 3  # these two often have a close neighbour
            panel.annotate(tool, at, xytext=(5, rise), textcoords="offset points", fontsize=8)
        panel.set(ylabel=done[0]["measure"], xlim=(0.3, 400))
        panel.margins(y=0.15)
        panel.yaxis.set_inverted(done[0]["measure"] != DICE)
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Up is more accurate; left is faster")
    figure.savefig(path, dpi=90)

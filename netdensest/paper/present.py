"""Tables and plots of the experiments' results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.table import Table

from netdensest.paper.grids import Cell, SetupResult
from netdensest.paper.network import NetworkOutcome

STYLES = {  # of each method with each test
    ("knockout", "scheffe"): ("#999999", "s"),
    ("fast", "scheffe"): ("#d55e00", "o"),
    ("knockout", "signed"): ("#56b4e9", "s"),
    ("fast", "signed"): ("#0072b2", "o"),
}


def grid_table(name: str, cells: Sequence[Cell]) -> Table:
    """Tabulates the cells without a pool and with fast_const 10; the plots and the JSON hold the rest."""
    shown = {
        (c.samples, c.method, c.test): c for c in cells if c.n_all_pairs == 0 and c.fast_const in (None, 10)
    }
    table = _table(
        f"{name}: share of right answers (fast_const 10, no pool)",
        "samples",
        "method",
        "operations",
        "scheffe",
        "signed",
    )
    for samples, method in sorted({key[:2] for key in shown}):
        scheffe, signed = shown[samples, method, "scheffe"], shown[samples, method, "signed"]
        table.add_row(
            str(samples),
            method,
            f"{signed.operations:,.0f}",
            f"{scheffe.accuracy:.2f}",
            f"{signed.accuracy:.2f}",
        )
    return table


def network_table(outcome: NetworkOutcome, traffic: str) -> Table:
    """Tabulates the setups, with the two tests side by side. `traffic` names the input in the title."""
    title = (
        f"network, on {traffic}: distance found\n"
        f"({outcome.queries} windows against {outcome.hypotheses:,}; "
        f"true nearest {outcome.nearest_distance:.3f}, average {outcome.average_distance:.3f})"
    )
    table = _table(title, "samples", "pool", "method", "operations", "scheffe", "signed")
    scheffe, signed = ([row for row in outcome.rows if row.test == test] for test in ("scheffe", "signed"))
    for pair in zip(scheffe, signed, strict=True):
        row, distances = pair[1], [f"{row.distance:.3f} ± {row.deviation:.3f}" for row in pair]
        table.add_row(
            str(row.samples), str(row.n_all_pairs), row.method, f"{row.operations:,.0f}", *distances
        )
    return table


def plot_grid(name: str, cells: Sequence[Cell], path: Path) -> None:
    """Plots accuracy against operations, in one panel for each number of samples.

    As in the paper, a panel also shows the cells with fewer samples. Lines join each method's Pareto front.
    """
    budgets = sorted({cell.samples for cell in cells})
    figure = _figure(3.2 * len(budgets) + 0.6)
    panels = figure.subplots(1, len(budgets), sharey=True, squeeze=False)[0]
    for panel, budget in zip(panels, budgets, strict=True):
        for (method, test), (colour, marker) in STYLES.items():
            points = sorted(
                (c.operations, c.accuracy) for c in _of_kind(cells, method, test) if c.samples <= budget
            )
            front = [
                point for i, point in enumerate(points) if all(point[1] > other[1] for other in points[:i])
            ]
            panel.scatter(*zip(*points, strict=True), s=9, color=colour, marker=marker, alpha=0.3)
            panel.plot(*zip(*front, strict=True), color=colour, marker=marker, label=f"{method}, {test}")
        panel.set(
            title=f"up to {budget} samples", xlabel="Scheffé operations", xscale="log", ylim=(-0.03, 1.03)
        )
        panel.tick_params(which="minor", labelbottom=False)
    panels[0].set_ylabel(f"accuracy on {name}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path)


def plot_network(outcome: NetworkOutcome, path: Path) -> None:
    figure = _figure(8)
    panel = figure.subplots()
    for (method, test), (colour, marker) in STYLES.items():
        points = [
            (row.operations, row.distance, row.deviation) for row in _of_kind(outcome.rows, method, test)
        ]
        panel.errorbar(*zip(*points, strict=True), fmt=marker, color=colour, label=f"{method}, {test}")
    panel.axhline(outcome.average_distance, color="black", linestyle=":", label="average window")
    panel.axhline(outcome.nearest_distance, color="black", linestyle="--", label="true nearest")
    panel.set(xlabel="Scheffé operations", ylabel="distance of the window found", xscale="log")
    figure.legend(loc="outside right center")
    figure.savefig(path)


def _of_kind(results: Sequence[SetupResult], method: str, test: str) -> list[Any]:
    return [result for result in results if (result.method, result.test) == (method, test)]


def _figure(width: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, 3.8), dpi=110, layout="constrained")


def _table(title: str, *columns: str) -> Table:
    table = Table(
        title=title, title_justify="left", title_style="bold", box=None, min_width=72, pad_edge=False
    )
    for column in columns:
        table.add_column(column, justify="left" if column == "method" else "right")
    return table

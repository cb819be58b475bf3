"""The ratios of all benchmarks beside their targets, as one table and as the README's figure."""

import json
import os
from pathlib import Path

FIGURE = Path(__file__).parents[1] / "docs" / "speed.svg"
RESULTS = "VBJAX_BENCH_RESULTS"


def headline(what, peer, ratio, least=None, most=None, aim=None, drawn=False):
    """Hand one ratio to the summary, if this benchmark runs under `python -m bench`."""
    if RESULTS in os.environ:
        row = [what, peer, float(ratio), least, most, aim, drawn]
        with open(os.environ[RESULTS], "a") as file:
            print(json.dumps(row), file=file)


def table(title, header, rows):
    """Print a Markdown table."""
    lines = [f"| {' | '.join(map(str, r))} |" for r in [header, ["---"] * len(header), *rows]]
    print(f"\n### {title}\n\n" + "\n".join(lines), flush=True)


def summarise(path, draw):
    """Print the table. The figure is redrawn only from a whole run."""
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    table("All ratios", ["what", "against", "ratio", "target", "aim"], (line(*r) for r in rows))
    if draw:
        figure([row[:3] for row in rows if row[-1]])


def line(what, peer, ratio, least, most, aim, _):
    target = f"≥ {least:g}×" if least else f"≤ {most:g}×" if most else ""
    missed = ratio < (least or 0) or ratio > (most or ratio)
    return what, peer, f"{ratio:.3g}×", target + ", missed" * missed, f"{aim}×" if aim else ""


def figure(rows):
    import matplotlib
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7.5, 0.8 + 0.3 * len(rows)), layout="constrained").add_subplot()
    labels, ratios = [f"{what}, against {peer}" for what, peer, _ in rows], [r[2] for r in rows]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios], left=1, height=0.65)
    ax.bar_label(bars, [f"{ratio:.3g}×" for ratio in ratios], padding=3)
    ax.set(
        xscale="log",
        xlim=(min(1, 0.4 * min(ratios)), 2.5 * max(ratios)),
        xlabel="times as fast, in the same run",
    )
    ax.axvline(1, color="black", linewidth=0.8)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.spines[["top", "right"]].set_visible(False)
    ax.invert_yaxis()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vbjax"}):
        ax.figure.savefig(FIGURE, metadata={"Date": None, "Creator": None})

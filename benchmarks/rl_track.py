"""Write the RL track's table and pictures into the manual. Run: python benchmarks/rl_track.py [DIR]

It takes under an hour of one core, and resumes from DIR.
"""

import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

from cascade_gym.experiments import benchmark
from cascade_gym.experiments.leaderboard import leaderboard_data
from cascade_gym.experiments.results import relabelled
from cascade_gym.reports.comparison import state_shares_figure
from cascade_gym.reports.document import plus_minus
from cascade_gym.reports.figures.charts import png
from cascade_gym.reports.leaderboard import leaderboard_table, ratio_figure

DOCS = Path(__file__).parent.parent / "docs"
ON_SESSIONS_PAGE = ["CascadingPS", "PPO-PL", "CTS", "Random"]


def markdown(data):
    """Return the command's table, with half its 95% interval beside each mean."""
    table = leaderboard_table(data)
    lines = [table.columns, ["---", *["--:"] * (len(table.columns) - 1)]]
    for agent, score, interval, *_ in table.rows:
        cells = [agent, score, interval]
        for name, problem in data.problems.items():
            label = data.baselines[name] if agent == data.reference else agent
            row = problem.summary.set_index("agent").reindex([label]).iloc[0]
            cells.append(plus_minus(row.regret_mean, row.ci_high - row.regret_mean))
        lines.append(cells)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def sessions_picture(results):
    shown = relabelled(results, {label: label for label in ON_SESSIONS_PAGE})
    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    shown.plot(ax=left)
    shares = shown.state_shares()
    print(shares[shares.state == 0])
    by_agent = {label: own.share.to_numpy() for label, own in shares.groupby("agent", sort=False)}
    state_shares_figure(by_agent, right)
    figure.savefig(DOCS / "images" / "sessions.png", dpi=110)


if __name__ == "__main__":
    board = benchmark(track="rl", out=sys.argv[1] if sys.argv[1:] else "results/rl")
    sessions_picture(board.problems["clickbait"])
    data = leaderboard_data(board)
    page = DOCS / "rl-results.md"
    text = re.sub(r"\| Agent \| Score .*\n(\|.*\n)*", markdown(data), page.read_text("utf-8"))
    page.write_text(text, "utf-8")
    (DOCS / "images" / "rl.png").write_bytes(png(ratio_figure(data), dpi=130))

"""The regret of each agent in each run, and the tables made from it."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints
from cascade_gym.experiments.result_base import ResultBase
from cascade_gym.experiments.storage import Record, Store
from cascade_gym.reports import statistics
from cascade_gym.reports.contents import Comparison, Provenance, command

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table

SUMMARY_COLUMNS = (
    "agent runs regret_mean regret_std regret_median ci_low ci_high seconds_per_run reward_mean "
    "best_share"
)


class AgentRuns(NamedTuple):
    typed: str | None
    current: bool  # False once the agent's code or revision has changed
    asked: int  # how many runs the last command wanted
    numbers: Ints
    curves: Floats  # runs × steps
    seconds: Floats
    # The defaults are for pickles of the first release, which `Results` fills in.
    rewards: Floats = np.zeros(0)  # runs × steps; NaN for a run that was stored without them
    best_rounds: Floats = np.zeros(0)
    measures: Sequence[dict[str, Any]] = ()  # each run's, of those that only some envs have
    compiled: Sequence[bool | None] = ()  # each run's; `None` if an earlier release stored it

    @property
    def final(self) -> Floats:
        return self.curves[:, -1]


class Origin(NamedTuple):
    env: str | None  # as it is typed
    arguments: dict[str, str | None]  # the env's, as they are typed, or `None` if one can't be
    versions: dict[str, set[str]]  # of each package, over all runs
    data: str | None  # what was read
    best_list: list[list[str]]  # with ratings, each item's id and title


def _origin(problem: Record, about: Record, versions: dict[str, set[str]]) -> Origin:
    env, data = about.get("env", problem["env"]), about.get("data", about.get("ratings"))
    return Origin(env, about["arguments"], versions, data, about.get("best_list", []))


class Results(ResultBase):
    """What `compare` and `load` return. In a notebook it shows as a table.

    Its `plot` shows each agent's mean regret against the round, with a 95% band. With fewer than
    five runs, it shows the runs in place of the band. The default scale is `"linear"`.

    Attributes:
        agents: The agents' labels, lowest mean regret first.
        problem: A dict of the env's id and arguments, the horizon and the seed.
        steps: The rounds at which each run's regret was logged.
        runs: A dict from each label, in the order given, to that agent's runs. Those have the
            arrays `numbers`, `final` (the regret at the end), `best_rounds` (the rounds with no
            regret) and `seconds`, with an entry for each run. `curves` and `rewards` have the
            cumulative regret and reward, as runs × steps. `measures` has a dict for each run, with
            any of `"ndcg_mean"`, `"test_ndcg"`, `"query"`, `"state_shares"` and `"agent"`, which
            holds what the agent's `measures()` gave. `compiled` says for each run whether it was
            played in the compiled loop, and is `None` where a run was stored without that.
        origin: The env's `arguments` as they are typed, and the packages' `versions`.

    Examples:
        >>> from cascade_gym.experiments import compare
        >>> results = compare(["Random", "CTS"], horizon=2000, runs=3, jobs=1)
        >>> results.agents
        ['CTS', 'Random']
        >>> results.differences().round()
            agent  difference  ci_low  ci_high
        0  Random       340.0   330.0    349.0
        >>> results.runs["CTS"].final.round().tolist()
        [89.0, 87.0, 100.0]
    """

    def __init__(self, manifest: Record, rows: Iterable[tuple[Record, dict[int, Record]]]) -> None:
        self.problem: dict[str, Any] = manifest["problem"]
        self.steps = np.array(manifest["steps"], dtype=np.int64)
        self.runs: dict[str, AgentRuns] = {}
        self.origin = _origin(self.problem, manifest["about"], {})
        for agent, by_number in rows:
            records = [by_number[number] for number in sorted(by_number)]
            if not records:
                continue
            label = agent["label"] + ("" if agent["current"] else f" (earlier, {agent['key'][:6]})")
            lacking = {"reward": [np.nan] * self.steps.size, "best_rounds": np.nan}
            columns = (
                np.array([(lacking | record)[key] for record in records])
                for key in ("run", "regret", "seconds", "reward", "best_rounds")
            )
            numbers, regrets, seconds, rewards, best_rounds = columns
            measures = [record.get("measures", {}) for record in records]
            compiled = [record.get("compiled") for record in records]
            about_it = agent["typed"], agent["current"], agent["runs"]
            self.runs[label] = AgentRuns(
                *about_it, numbers, regrets, seconds, rewards, best_rounds, measures, compiled
            )
            for record in records:
                for package, version in record["versions"].items():
                    self.origin.versions.setdefault(package, set()).add(version)
        self.agents = sorted(self.runs, key=lambda label: self.runs[label].final.mean())

    def summary(self) -> "DataFrame":
        """Return each agent's regret at the end of a run, as a table.

        Returns:
            A DataFrame with a row for each agent, lowest mean regret first:

            - `agent`: its label.
            - `runs`: the number of its runs.
            - `regret_mean`, `regret_std`, `regret_median`: the mean, the sample standard deviation
                and the median of the runs' regrets.
            - `ci_low`, `ci_high`: the 95% Student interval of that mean. With one run, these and
                `regret_std` are NaN.
            - `seconds_per_run`: the mean time that a run took, without compiling.
            - `reward_mean`: the mean of the runs' total rewards.
            - `best_share`: the share of the rounds that had no regret. This and `reward_mean` are
                NaN if any run was stored without them.
            - `ndcg_mean`, `test_ndcg`: only where the env gives them, the means of those fields of
                `Episode`.
            - `NAME_mean`: the mean of each NAME in an agent's `measures()`. It is NaN if any of
                the agent's runs gave no finite number for it.
        """
        rows = []
        for label in self.agents:
            runs = self.runs[label]
            final, mean, half = (
                runs.final,
                runs.final.mean(),
                float(statistics.half_width(runs.final)),
            )
            std = final.std(ddof=1) if final.size > 1 else np.nan
            regret = mean, std, np.median(final), mean - half, mean + half
            gains = runs.rewards[:, -1].mean(), runs.best_rounds.mean() / self.steps[-1]
            rows.append((label, final.size, *regret, runs.seconds.mean(), *gains))
        table = _frame(rows, SUMMARY_COLUMNS)
        every = [list(map(_further_columns, self.runs[label].measures)) for label in self.agents]
        for name in dict.fromkeys(name for own in every for run in own for name in run):
            table[name] = [np.mean([run.get(name, np.nan) for run in own]) for own in every]
        return table

    def curves(self) -> "DataFrame":
        """Return how the regret and the reward grew in each run.

        Returns:
            A DataFrame with a row for each agent, run and logged round, of which a run has at most
            200:

            - `agent`: its label.
            - `run`: the run's number, from 0.
            - `step`: the round, from 1.
            - `regret`, `reward`: their totals up to and including that round.
        """
        steps = self.steps.tolist()
        rows = [
            (label, int(number), *point)
            for label, runs in self.runs.items()
            for number, regrets, rewards in zip(
                runs.numbers, runs.curves, runs.rewards, strict=True
            )
            for point in zip(steps, regrets.tolist(), rewards.tolist(), strict=True)
        ]
        return _frame(rows, "agent run step regret reward")

    def by_query(self) -> "DataFrame":
        """Return each agent's regret on each query of a click log.

        Returns:
            A DataFrame with a row for each agent and query, which is empty without a click log:

            - `query`: the query's id.
            - `agent`: the agent's label.
            - `runs`: the number of its runs that played this query.
            - `regret_mean`: the mean regret at the end of those runs.
        """
        finals: dict[tuple[str, str], list[float]] = {}
        for label in self.agents:
            for run, regret in zip(self.runs[label].measures, self.runs[label].final, strict=True):
                if "query" in run:
                    finals.setdefault((run["query"], label), []).append(regret)
        rows = [(*key, len(regrets), np.mean(regrets)) for key, regrets in finals.items()]
        return _frame(rows, "query agent runs regret_mean")

    def state_shares(self) -> "DataFrame":
        """Return how often each agent's users were in each state.

        Returns:
            A DataFrame with a row for each agent and state, which is empty unless users have a
            state:

            - `agent`: its label.
            - `state`: the state's number, from 0.
            - `share`: the share of its lists that were shown in this state, as a mean over the
                runs.
        """
        rows = []
        for label in self.agents:
            runs = [run for run in self.runs[label].measures if "state_shares" in run]
            shares = np.mean([run["state_shares"] for run in runs], axis=0) if runs else ()
            rows += [(label, state, share) for state, share in enumerate(shares)]
        return _frame(rows, "agent state share")

    def differences(self) -> "DataFrame":
        """Return how much more regret each agent has than the best one.

        The differences are taken run by run, over the runs that both agents have, because the
        agents of one run meet the same problem.

        Returns:
            A DataFrame with a row for each agent but the best:

            - `agent`: its label.
            - `difference`: the mean of its regret less that of the best agent.
            - `ci_low`, `ci_high`: the 95% Student interval of that mean, or NaN with one run.
        """
        rows = []
        for label in self.agents[1:]:
            runs, best = self.runs[label], self.runs[self.agents[0]]
            _, own, theirs = np.intersect1d(runs.numbers, best.numbers, return_indices=True)
            gaps = runs.final[own] - best.final[theirs]
            mean, half = gaps.mean() if gaps.size else np.nan, float(statistics.half_width(gaps))
            rows.append((label, mean, mean - half, mean + half))
        return _frame(rows, "agent difference ci_low ci_high")

    def _figure(self, ax: Any, scale: str | None) -> "Figure":
        from cascade_gym.reports.comparison import problem_title
        from cascade_gym.reports.figures.curves import mean_curves

        title = problem_title(self.problem)
        return mean_curves(self.steps, curves_of(self), title, ax, scale or "linear")

    def _table(self) -> "Table":
        from cascade_gym.reports.comparison import ranking_table

        return ranking_table(self.summary(), self.problem)

    def _latex(self) -> str:
        from cascade_gym.reports.comparison import ranking_latex

        return ranking_latex(self.summary(), self.problem)

    def _page(self) -> bytes:
        from cascade_gym.reports.comparison import comparison_page

        return comparison_page(for_report(self)).html()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_runs" not in state:
            vars(self).update(state)
            return
        # The first release had other attributes, and kept no rewards.
        self.problem, self.agents, self.steps = state["problem"], state["agents"], state["_steps"]
        self.origin = _origin(self.problem, state["_about"], state["_versions"])
        self.runs = {
            label: runs._replace(
                rewards=np.full(runs.curves.shape, np.nan),
                best_rounds=np.full(runs.numbers.size, np.nan),
                measures=[{} for _ in runs.numbers],
            )
            for label, runs in state["_runs"].items()
        }


def _further_columns(measures: dict[str, Any]) -> dict[str, float]:
    of_env = {name: measures[name] for name in ("ndcg_mean", "test_ndcg") if name in measures}
    return of_env | {f"{name}_mean": value for name, value in measures.get("agent", {}).items()}


def relabelled(results: Results, stored_as: Mapping[str, str]) -> Results:
    """Return just these agents, each under a new label."""
    part = copy.copy(results)
    part.runs = {new: results.runs[old] for new, old in stored_as.items() if old in results.runs}
    part.agents = sorted(part.runs, key=lambda label: part.runs[label].final.mean())
    return part


def stored_results(store: Store, name: str) -> Results:
    def report_damage(path: object) -> None:
        warnings.warn(f"The stored run {path} is damaged, and is left out.", stacklevel=2)

    manifest = store.manifest(name)
    rows = [(agent, store.runs(name, agent["key"], report_damage)) for agent in manifest["agents"]]
    return Results(manifest, rows)


def curves_of(results: Results) -> dict[str, Floats]:
    return {label: runs.curves for label, runs in results.runs.items()}


def provenance(words: str, every: Iterable[Results]) -> Provenance:
    found = Provenance(words, set(), {}, {})
    for results in every:
        found.seeds.add(results.problem["seed"])
        for package, versions in results.origin.versions.items():
            found.versions.setdefault(package, set()).update(versions)
        for label, runs in results.runs.items():
            found.compiled.setdefault(label, []).extend(runs.compiled or [None] * runs.numbers.size)
    return found


def for_report(results: Results) -> Comparison:
    if not results.agents:
        raise ValueError("There is nothing to report: no run has finished.")
    origin = results.origin
    agents = {label: runs.typed for label, runs in results.runs.items() if runs.current}
    count = max(int(runs.numbers.max()) + 1 for runs in results.runs.values())
    sizes = {"horizon": results.problem["horizon"], "runs": count, "seed": results.problem["seed"]}
    words = command(
        "compare", (results.problem["env"], origin.env), origin.arguments, agents, sizes
    )
    return Comparison(
        results.problem,
        origin.arguments,
        results.summary(),
        results.differences(),
        results.steps,
        curves_of(results),
        origin.data,
        origin.best_list,
        results.by_query(),
        provenance(words, [results]),
        results.state_shares(),
    )


def _frame(rows: list[Any], columns: str) -> "DataFrame":
    import pandas as pd  # Workers import this module too, and never need pandas.

    return pd.DataFrame(rows, columns=columns.split())

"""`benchmark`, which scores agents on a fixed set of problems, and its result, `Leaderboard`."""

import ast
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from _cascade_core import checks
from cascade_gym.envs import ClickLogBanditEnv, RatingsCascadeBanditEnv
from cascade_gym.experiments import reproduction
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.grids import SharedSettings
from cascade_gym.experiments.leaderboard_scores import REGRET_FLOOR, leaderboard
from cascade_gym.experiments.result_base import ResultBase
from cascade_gym.experiments.results import (
    AgentRuns,
    Results,
    failed_agents,
    provenance,
    recipe_notes,
    report_data,
    stored_results,
)
from cascade_gym.experiments.runner import Runner, new_runner
from cascade_gym.experiments.specs.agent_config import Agents, agent_specs
from cascade_gym.experiments.specs.agents import AgentSpec
from cascade_gym.experiments.specs.envs import env_parameters
from cascade_gym.experiments.specs.fingerprints import describe
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.tracks import BANDIT, RL, TRACKS, Track
from cascade_gym.experiments.storage import Store
from cascade_gym.reports.contents import LeaderboardData, Recipe, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table

KIND = "benchmark"
OUTPUT_FILES = ("leaderboard.csv", "summary.csv", "leaderboard.png", "report.html")
# The env for each kind of dataset that a user can add to the benchmark.
DATASET_ENVS = {"ratings": RatingsCascadeBanditEnv, "clicks": ClickLogBanditEnv}


class Leaderboard(ResultBase):
    """The results of `benchmark`. A notebook displays them as a table.

    Its `plot` shows the scores, on a `"log"` axis (the default) or a `"linear"` one.

    Attributes:
        problems: A dict from each problem's name to its `Results`.
        departures: A list of the ways in which these runs differ from the standard ones. Unless it
            is empty, the scores can't be compared with the published ones.
        track: `"bandit"` or `"rl"`.
    """

    track = BANDIT.name  # Older pickles lack this attribute.

    def __init__(self, by_problem: Mapping[str, Results], track: str = BANDIT.name) -> None:
        self.problems = dict(by_problem)
        self.departures = _departures(by_problem, TRACKS[track])
        self.track = track

    def summary(self) -> "DataFrame":
        """Return each agent's score, and its regret on each problem.

        Returns:
            A DataFrame with a row for each agent, best score first:

            - `agent`: its label. The RL track adds the row `"Baseline"`, which has the results of
                each problem's baseline.
            - `score`: the geometric mean, over the problems, of its mean regret divided by that of
                the baseline. Lower is better. A mean regret under 10 counts as 10. The score is NaN
                if the agent lacks a run of any problem.
            - `ci_low`, `ci_high`: the score's 95% jackknife interval, or NaN with one run.
            - A column for each problem: the agent's mean regret on it, or NaN if a run is missing.
        """
        return leaderboard(self.problems, TRACKS[self.track])

    def _metrics(self) -> Collection[str]:
        return ["regret"]

    def _agent_labels(self) -> Collection[str]:
        return list(self.summary().agent)

    def _figure(self, ax: Any, scale: str | None, view: View) -> "Figure":
        from cascade_gym.reports.leaderboard import score_figure

        return score_figure(leaderboard_data(self), ax, scale or "log", view)

    def _table(self) -> "Table":
        from cascade_gym.reports.leaderboard import leaderboard_table

        return leaderboard_table(leaderboard_data(self))

    def _latex(self, view: View) -> str:
        from cascade_gym.reports.leaderboard import leaderboard_latex

        return leaderboard_latex(leaderboard_data(self), view)

    def _page(self) -> bytes:
        from cascade_gym.reports.leaderboard import leaderboard_files

        return leaderboard_files(leaderboard_data(self))["report.html"]

    def __repr__(self) -> str:
        text = super().__repr__()
        if self.departures:
            text += f"\nNot comparable: {'; '.join(self.departures)}."
        return text


def benchmark(
    agents: Agents = None,
    problems: Sequence[str] | None = None,
    ratings: Any = (),
    clicks: Any = (),
    env_kwargs: Mapping[str, Any] | None = None,
    horizon: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    timeout: float | None = None,
    track: str = "bandit",
) -> Leaderboard:
    """Score agents against Thompson sampling on a fixed set of problems.

    The baseline is combinatorial Thompson sampling (CTS). On the RL track's two contextual problems
    it is LinTS-Cascade.

    Only scores with the default problems, horizon, runs and seed can be compared with the published
    ones. An agent skips any problem that it doesn't fit, and then gets no score.

    Args:
        agents: The agents, as for `compare`. The baselines are always added. The default is all the
            bandit agents, and two variants of CascadeKL-MOSS. On the RL track it is every
            Stable-Baselines3 preset, the paper's agents, the planners and Random.
        problems: The names of some of the problems, such as `["small", "pbm"]`. The default is all.
        ratings: The path of a ratings file, or a list of them. Each adds a problem.
        clicks: The path of a click log, or a list of them. Each adds a problem.
        env_kwargs: The arguments of those added problems.
        horizon: The number of rounds in a run. The default is 100,000, or 50,000 on the RL track.
        runs: The number of runs for each agent on each problem. The default is 20, or 5 on the RL
            track.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder in which to save the runs and the report. Saved runs are not repeated.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        timeout: The time limit in seconds for each run, and for importing each agent's file.
        track: Which set of problems: `"bandit"`, or `"rl"` for five that suit RL agents.

    Returns:
        The scores, and each problem's results.

    Raises:
        ValueError: For bad input, before any run starts. That includes an unknown problem, an agent
            that fits no problem, another agent with a baseline's label, and an `out` that holds
            another track's results.
        FileNotFoundError: If a file of code or data doesn't exist.
        AgentError: If an agent fails, after the others have finished.

    Examples:
        >>> from cascade_gym.experiments import benchmark
        >>> board = benchmark(["Random"], problems=["small"], horizon=2000, runs=3, jobs=1)
        >>> board.summary()[["agent", "score"]].round(1)
            agent  score
        0     CTS    1.0
        1  Random    4.7
        >>> board.departures[0]
        'the horizon is 2,000, not 100,000'
    """
    runner = new_runner(KIND, out, jobs, scheduler, timeout)
    datasets = {"ratings": ratings, "clicks": clicks}
    shared = track_settings(track, env_kwargs, horizon, runs, seed)
    board = run_benchmark(runner, agents, problems, datasets, shared, TRACKS[track])
    runner.raise_failures(board)
    return board


def track_settings(
    track: str,
    env_kwargs: Mapping[str, Any] | None,
    horizon: int | None,
    runs: int | None,
    seed: int,
) -> SharedSettings:
    """Check the track's name, and fill in its horizon and number of runs where none is given."""
    checks.one_of("track", track, list(TRACKS))
    horizon = TRACKS[track].horizon if horizon is None else horizon
    runs = TRACKS[track].runs if runs is None else runs
    return SharedSettings(None, env_kwargs, horizon, runs, seed)


def run_benchmark(
    runner: Runner,
    agents: Agents,
    names: Sequence[str] | None,
    datasets: Mapping[str, Any],
    shared: SharedSettings,
    track: Track,
) -> Leaderboard:
    """Run `benchmark` with a given runner. Agents' errors are left in `runner.failures`.

    `datasets` maps "ratings" and "clicks" to the arguments of those names.
    """
    if runner.store and (stored := _stored_track(runner.store)) and stored is not track:
        raise ValueError(
            f"{runner.store.folder} holds results of the {stored.name} track. Use another folder."
        )
    problems = _problems(names, datasets, shared, track)
    for problem in problems.values():
        runner.note_datasets([problem])
    specs = agent_specs(track.agents if agents is None else agents)
    requested = [] if agents is None else list(specs)
    baselines = [track.baseline(name.removeprefix(track.prefix)) for name in problems]
    specs += _missing_baselines(specs, baselines, track)
    experiments = [
        Experiment(name, problem, specs=[], runs=shared.runs, seed=shared.seed, is_contest=True)
        for name, problem in problems.items()
    ]
    with runner.started():
        runner.inspect(specs, experiments)
        # Each agent skips the problems that it doesn't fit, such as those without item features.
        errors: dict[str, ValueError] = {}
        for experiment in experiments:
            misfits = experiment.incompatible(specs)
            experiment.specs = [spec for spec in specs if spec.label not in misfits]
            errors |= misfits
        # It is an error if an agent that the user asked for fits no problem at all.
        for spec in requested:
            if not any(spec in experiment.specs for experiment in experiments):
                if not spec.fails_alone:
                    raise errors[spec.label]
                # An agent that a `*` matched mustn't stop the others. Add it to one experiment,
                # so that the runner reports it as failed.
                experiments[-1].specs.append(spec)
            elif spec.label in errors and spec.label not in baselines:
                runner.listener.note(f"{spec.label} skips a problem: {errors[spec.label]}")
        all_results = runner.run(experiments, OUTPUT_FILES)
        by_problem = _by_title(dict(zip(problems, all_results, strict=True)), track)
    if runner.store is not None:
        publish_benchmark(runner.store)
    return Leaderboard(by_problem, track.name)


def _missing_baselines(
    specs: Sequence[AgentSpec], baselines: Sequence[str], track: Track
) -> list[AgentSpec]:
    """Return the baselines that are not among `specs`. Refuse another agent with their labels."""
    baseline_specs = agent_specs(list(dict.fromkeys(baselines)))
    identities = {spec.label: spec.identity(describe) for spec in baseline_specs}
    for spec in specs:
        is_reserved = spec.label in (*baselines, track.baseline_row)
        if is_reserved and spec.identity(describe) != identities.get(spec.label):
            raise ValueError(
                f'The label "{spec.label}" is for the reference agent: relabel your agent.'
            )
    given = [spec.label for spec in specs]
    return [spec for spec in baseline_specs if spec.label not in given]


def _problems(
    names: Sequence[str] | None, datasets: Mapping[str, Any], shared: SharedSettings, track: Track
) -> dict[str, Problem]:
    """Build the chosen standard problems and one for each dataset, by experiment name."""
    if names is None:
        chosen = list(track.problems)
    elif isinstance(names, str):
        chosen = [names]
    else:
        chosen = list(names)
    for name in chosen:
        if name not in track.problems:
            hint = checks.suggestion(str(name), track.problems)
            for other in TRACKS.values():
                if name in other.problems:
                    hint = f' It is on another track: give track="{other.name}" (--track).'
            choices = ", ".join(track.problems)
            raise ValueError(f'Unknown problem "{name}".{hint} Choose from {choices}.')
    problems = {
        track.prefix + name: Problem(env_id, arguments, shared.horizon)
        for name, (env_id, arguments) in track.problems.items()
        if name in chosen
    }
    env_kwargs = shared.env_kwargs or {}
    unused = set(env_kwargs)
    for kind, sources in datasets.items():
        accepted = env_parameters(DATASET_ENVS[kind])
        arguments = {key: value for key, value in env_kwargs.items() if key in accepted}
        if not isinstance(sources, list | tuple):
            sources = [sources]
        for source in sources:
            # With no env given, the argument "ratings" or "clicks" selects it.
            problem = Problem(None, arguments | {kind: source}, shared.horizon)
            prefix = "" if track is BANDIT else track.prefix  # Stored folders have these names.
            problems[f"{prefix}{kind}-{problem.dataset.data.digest()[:8]}"] = problem
            unused -= arguments.keys()
    if unused:
        raise ValueError(
            f'"{min(unused)}" can\'t be set: the standard problems are fixed, and no problem that '
            "was added with --ratings or --clicks takes that argument."
        )
    if not problems:
        raise ValueError("No problems were given.")
    return problems


def _stored_track(store: Store) -> Track | None:
    """Return the track of a folder's experiments, or `None` if it holds no benchmark."""
    names = store.names()
    if not names or store.header()["kind"] != KIND:
        return None
    return RL if names[0].startswith(RL.prefix) else BANDIT


def stored_benchmark(store: Store) -> Leaderboard:
    """Load each problem's results, with the standard problems first and in their usual order."""
    track = _stored_track(store) or BANDIT
    stored_names = store.names()
    standard_names = [track.prefix + name for name in track.problems]
    names = [name for name in standard_names if name in stored_names]
    names += [name for name in stored_names if name not in standard_names]
    by_problem = _by_title({name: stored_results(store, name) for name in names}, track)
    return Leaderboard(by_problem, track.name)


def publish_benchmark(store: Store) -> None:
    """Write the tables, the figure and the report for all the runs in a benchmark's folder."""
    from cascade_gym.reports.failures import failure_files
    from cascade_gym.reports.leaderboard import leaderboard_files

    with store.locked():
        board = stored_benchmark(store)
        problems, track = board.problems, TRACKS[board.track]
        store.publish(failure_files(failed_agents(problems.items())))
        lacks_baseline = any(track.baseline(name) not in problems[name].runs for name in problems)
        if not problems or lacks_baseline:
            raise ValueError(f"{store.folder} is unfinished: repeat the `benchmark` command.")
        store.publish(leaderboard_files(leaderboard_data(board)))


def leaderboard_data(board: Leaderboard) -> LeaderboardData:
    """Convert a benchmark's results to the plain data that `cascade_gym.reports` takes."""
    by_problem, track = board.problems, TRACKS[board.track]
    return LeaderboardData(
        title=track.title,
        version=track.version,
        departures=board.departures,
        reference=track.baseline_row,
        baselines={name: track.baseline(name) for name in by_problem},
        floor=REGRET_FLOOR,
        scores=board.summary(),
        problems={name: report_data(results) for name, results in by_problem.items()},
        provenance=provenance(_recipe(by_problem, track), by_problem.values()),
        failures=failed_agents(by_problem.items()),
    )


def _by_title(by_name: Mapping[str, Results], track: Track) -> dict[str, Results]:
    """Replace experiment names, such as "v1-small", with the titles of the table's columns."""
    by_title: dict[str, Results] = {}
    for name, results in by_name.items():
        # A dataset's experiment is named like "ratings-HASH", after the argument with its path.
        title = name.removeprefix(track.prefix)
        kind = title.partition("-")[0]
        if quoted_path := results.origin.arguments.get(kind):
            title = _dataset_title(kind, PurePath(ast.literal_eval(quoted_path)))
            if title in (*by_title, *track.problems, "agent", "score", "ci_low", "ci_high"):
                title = name  # This title belongs to another column.
        by_title[title] = results
    return by_title


def _dataset_title(kind: str, path: PurePath) -> str:
    """Name a dataset after its file, or after its folder if the file's name is generic."""
    # A click log loses all its suffixes, as in "log.tsv.gz".
    stem = path.name.partition(".")[0] if kind == "clicks" else path.stem
    is_generic = stem.lower() in (kind, "train")
    title = path.parent.name if is_generic else stem
    return title or kind


def _current_runs(by_problem: Mapping[str, Results]) -> list[tuple[str, AgentRuns]]:
    """List each agent's label and runs on each problem, without earlier versions of agents."""
    return [
        (label, runs)
        for results in by_problem.values()
        for label, runs in results.runs.items()
        if runs.current
    ]


def _departures(by_problem: Mapping[str, Results], track: Track) -> list[str]:
    """Describe each way in which these results differ from the standard benchmark."""
    horizons = {results.problem["horizon"] for results in by_problem.values()}
    seeds = {results.problem["seed"] for results in by_problem.values()}
    run_counts = {runs.asked for _, runs in _current_runs(by_problem)}
    departures = []
    for name, values, standard in (
        ("the horizon", horizons, track.horizon),
        ("the seed", seeds, 0),
        ("the number of runs", run_counts, track.runs),
    ):
        for value in sorted(values - {standard}):
            departures.append(f"{name} is {value:,}, not {standard:,}")
    if missing := [name for name in track.problems if name not in by_problem]:
        departures.append(f"they leave out {', '.join(missing)}")
    if added := [name for name in by_problem if name not in track.problems]:
        departures.append(f"they add {', '.join(added)}")
    return departures


def _recipe(by_problem: Mapping[str, Results], track: Track) -> Recipe:
    """Return the code that repeats this benchmark."""
    options: dict[str, Any] = {} if track is BANDIT else {"track": track.name}
    if any(name not in by_problem for name in track.problems):
        options["problems"] = [name for name in by_problem if name in track.problems]
    settings = []  # those of each problem, which one command gives to all of them
    for title, results in by_problem.items():
        arguments = reproduction.argument_values(results.origin.arguments)
        settings += [(key, results.problem[key]) for key in ("horizon", "seed")]
        for kind in DATASET_ENVS.keys() & arguments.keys():
            source = arguments.pop(kind)
            if isinstance(source, reproduction.Missing):
                source = reproduction.Missing(f"the data of {title}")
            options.setdefault(kind, []).append(source)
            options.setdefault("env_kwargs", {}).update(arguments)
            settings += arguments.items()
    last = dict(settings)
    options |= {"horizon": last["horizon"], "seed": last["seed"]}
    notes = recipe_notes(by_problem.values())
    if varying := dict.fromkeys(key for key, value in settings if value != last[key]):
        notes.append(f"The code can't express that {', '.join(varying)} differs between problems.")
    current = dict(_current_runs(by_problem))
    agents = {label: runs.typed for label, runs in current.items()}
    counts = {label: runs.asked for label, runs in current.items()}
    if any(len(agents.keys() - results.runs.keys()) for results in by_problem.values()):
        notes.append("The code also fills any gap in the table where the agent fits the problem.")
    calls = reproduction.calls_by_runs(KIND, agents, counts, options)
    # Every call adds the baselines, and the last one decides how many of their runs count.
    calls.sort(key=lambda call: any(track.baseline(name) in call.agents for name in by_problem))
    return reproduction.recipe(calls, notes)

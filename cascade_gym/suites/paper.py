"""Run the suites, and combine the finished ones into one report.

Each suite repeats one group of experiments from the paper by Zhong, Cheung and Tan (JMLR 2021).
"""

from collections.abc import Sequence
from typing import Any

from _cascade_core import checks
from cascade_gym.experiments.results import Results, provenance, stored_results
from cascade_gym.experiments.runner import Runner
from cascade_gym.experiments.storage import Store
from cascade_gym.reports.comparison import reproduce_section
from cascade_gym.reports.contents import Recipe
from cascade_gym.reports.document import Page
from cascade_gym.suites import linear, scaling, standard
from cascade_gym.suites.common import FULL, QUICK, Output

KIND = "paper"  # the command's name, which is recorded in the output folder
SUITES: dict[str, Any] = {"standard": standard, "linear": linear, "scaling": scaling}
QUICK_WARNING = (
    f"This is a quick run of {QUICK.horizon:,} rounds, against the paper's {FULL.horizon:,}. "
    "Its results are not comparable with the published ones."
)


def run_suites(runner: Runner, names: Sequence[str], quick: bool, runs: int | None) -> None:
    """Run the named suites, or all of them if `names` is empty."""
    for name in names:
        if name not in SUITES:
            suggestion = checks.suggestion(name, SUITES)
            known = ", ".join(SUITES)
            raise ValueError(f'Unknown suite "{name}".{suggestion} The suites are {known}.')
    size = QUICK if quick else FULL
    if runs is not None:
        size = size._replace(runs=runs)
    chosen = list(dict.fromkeys(names or SUITES))
    experiments = [experiment for name in chosen for experiment in SUITES[name].plan(size)]
    files = ["report.html", *(file for name in chosen for file in SUITES[name].FILES)]
    for experiment, results in zip(experiments, runner.run(experiments, files), strict=True):
        # The linear suite's last experiment needs the parameters that its tuning chose.
        if experiment.name == linear.TUNING_EXPERIMENT and not runner.failures:
            runner.run([linear.plan_tuned(size, results)])
    if runner.store is not None and not runner.failures:
        for name in chosen:
            runner.store.mark_finished(f"{name} --quick" if quick else name)


def publish_suites(store: Store) -> tuple[list[Output], str]:
    """Write the files of every finished suite. Return their outputs, and any warning."""
    loaded: dict[str, Results] = {}

    def lookup(name: str) -> Results:
        if name not in loaded:
            loaded[name] = stored_results(store, name)
        return loaded[name]

    with store.locked():
        # Each entry is a suite's command-line arguments, such as "linear" or "linear --quick".
        entries = store.header()["finished"]
        finished = [
            (name, entry) for name in SUITES for entry in entries if entry.split()[0] == name
        ]
        if not finished:
            raise ValueError(
                f"No suite in {store.folder} has finished: repeat the `paper` command."
            )
        try:
            outputs = [SUITES[name].report(lookup) for name, _ in finished]
        except KeyError as missing_agent:  # from `results.runs[agent]` in a suite
            raise ValueError(
                f"{store.folder} has no runs of {missing_agent}: repeat the `paper` command."
            ) from None
        n_runs = min(
            len(runs.curves) for results in loaded.values() for runs in results.runs.values()
        )
        commands = "\n".join(f"cascade-gym paper {entry} --runs {n_runs}" for _, entry in finished)
        any_quick = any("--quick" in entry for _, entry in finished)
        page = Page(
            "Thompson Sampling Algorithms for Cascading Bandits, reproduced",
            "The experiments of Zixin Zhong, Wang Chi Cheung and Vincent Y. F. Tan (JMLR 2021), "
            "run again with cascade-gym. The published results are theirs.",
            sections=[section for output in outputs for section in output.sections],
            warning=QUICK_WARNING if any_quick else "",
        )
        page.sections.append(reproduce_section(provenance(Recipe(commands), loaded.values())))
        files = {name: content for output in outputs for name, content in output.files.items()}
        store.publish(files | {"report.html": page.html()})
    return outputs, page.warning

"""The agents and measures that failed, as a section of a report and as `failures.csv`."""

from collections.abc import Sequence

import pandas as pd

from cascade_gym.reports.contents import FailedAgent
from cascade_gym.reports.document import Code, Part, Section, csv_bytes


def failure_files(failures: Sequence[FailedAgent]) -> dict[str, bytes | None]:
    """Return `failures.csv`. Its content is `None` if nothing failed, which removes an old one."""
    return {"failures.csv": csv_bytes(pd.DataFrame(failures)) if failures else None}


def failure_warning(failures: Sequence[FailedAgent]) -> str:
    names = dict.fromkeys(
        f'the measure "{failure.measure}"' if failure.measure else failure.agent
        for failure in failures
    )
    return f'Failed: {", ".join(names)}. "Failures" below says why.' if failures else ""


def failure_sections(failures: Sequence[FailedAgent]) -> list[Section]:
    """Return the section that says why each agent failed, or no section if none did."""
    problems_by_cause: dict[tuple[str, str], list[str]] = {}
    for agent, problem, reason, _ in failures:
        problems_by_cause.setdefault((agent, reason), []).append(problem)
    parts: list[Part] = []
    for (agent, reason), problems in problems_by_cause.items():
        parts += [f"{agent}, on {'; '.join(problems)}:", Code(reason)]
    return [Section("Failures", parts)] if parts else []

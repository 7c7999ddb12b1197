"""Ask workers about the agents that come from files, which this process never imports."""

import contextlib
from collections.abc import Sequence
from typing import Any

from _cascade_core import run_warnings
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.worker import Job, Stopped
from cascade_gym.experiments.execution.workers import WorkerPool
from cascade_gym.experiments.specs.agents.base import Inspection
from cascade_gym.experiments.specs.agents.from_file import (
    Answer,
    FileSpec,
    answer_for,
    failed_answer,
)
from cascade_gym.experiments.specs.user_code import files_of


def ask_workers(
    specs: Sequence[FileSpec], envs: list[Any], pool: WorkerPool, jobs: int, timeout: float | None
) -> dict[FileSpec, list[Inspection]]:
    """Give each spec its answer, and return its inspection on each env."""
    inspections = {}
    pool.share(shared_envs := Serialized(envs))
    queues: dict[tuple[str, ...], list[Job]] = {}
    for spec in specs:
        (serialized := Serialized(spec)).pack()
        files, title = files_of(spec.codes), f'the import of "{spec.typed or spec.label}"'
        job = Job(_answer, (serialized, shared_envs), timeout, title, files)
        queues.setdefault(files, []).append(job)
    with contextlib.closing(pool.results(map(iter, queues.values()), jobs)) as results:
        for job, result in results:
            spec = job.argument[0].content
            if isinstance(result, Stopped):  # A file that hangs or crashes stops no other agent.
                error = ValueError(f"while its file was imported, {result.cause}")
                spec.fails_alone, result = True, (failed_answer(error, len(envs)), [])
            answer, warnings = result
            spec.take(answer)
            inspections[spec] = answer.inspections
            for warning in warnings:
                run_warnings.warn(*warning)
    return inspections


def _answer(
    question: tuple[Serialized[FileSpec], Serialized[list[Any]]], supervisor: Any
) -> tuple[Answer, list[run_warnings.RunWarning]]:
    warnings: list[run_warnings.RunWarning] = []
    with run_warnings.redirected(warnings.append):
        return answer_for(question[0].content, question[1].content), warnings

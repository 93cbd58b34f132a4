"""Lists of tasks that a later run resumes where this one stopped."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.files.workspace import Workspace


def run_step(
    pool: Pool,
    workspace: Workspace,
    label: str,
    function: Callable[[Any], Any],
    items: Sequence[Any],
    task_bytes: int = 0,
) -> list[Any]:
    """Like `pool.map`, but a task that an earlier run finished is not run again.

    Outcomes are JSON values. The label names the step, and `items` must depend on the problem
    alone, since a run may be resumed on other machines.
    """
    pool.require(task_bytes, label, "one task")
    done = workspace.child(f"done/{label.lower().replace(' ', '-')}")
    finished = set(done.folder.names())
    waiting = [(index, item) for index, item in enumerate(items) if str(index) not in finished]
    task = partial(_run_and_note, function, done)
    outcomes = pool.map(task, waiting, label=label, task_bytes=task_bytes)
    fresh = {index: outcome for (index, _), outcome in zip(waiting, outcomes, strict=True)}
    return [fresh[i] if i in fresh else done.recall(str(i), True) for i in range(len(items))]


def _run_and_note(function: Callable[[Any], Any], done: Workspace, task: tuple[int, Any]) -> Any:
    outcome = function(task[1])
    done.note(str(task[0]), outcome)
    return outcome

"""What the driver needs of any batch, and the history and stop rules that all batches share."""

from collections.abc import Collection

from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run, record
from jaxsas.run.plan.stop_rules import Rule

NEVER = 2**62  # a generation


class Batch:
    """Runs that advance together. Only the batch replaces its `runs`, and the driver reads them."""

    runs: list[Run]

    @property
    def ready(self) -> bool:
        """False while it waits for an executor."""
        return True

    @property
    def busy(self) -> bool:
        """Whether some of the next generation has been evaluated."""
        return False

    @property
    def live(self) -> list[Run]:
        return [run for run in self.runs if not run.stopped]

    @property
    def jobs(self) -> set[Job]:
        return {run.job for run in self.live}

    @property
    def generation(self) -> int:
        return min(run.generation for run in self.live or self.runs)

    def advance(self, until: int) -> None:
        """Go towards that generation, and perhaps not all the way."""
        raise NotImplementedError

    def spent(self) -> str | None:
        """Why there can be no further generation, if so."""
        raise NotImplementedError

    def look(self) -> None:
        """Bring the live runs' members and diagnostics to the host."""
        raise NotImplementedError

    def fetch(self) -> None:
        """`look`, and bring the rest that a result and a checkpoint need."""
        raise NotImplementedError

    def run_to(self, until: int) -> list[Run]:
        """Advance to that generation, pausing wherever the history or a stop rule is due."""
        while self.generation < until and self.live and self.ready:
            self.advance(min(until, *(_next_event(job, self.generation) for job in self.jobs)))
            self.observe()
        return self.runs

    def observe(self) -> None:
        """Record the history and apply the stop rules, where they are due."""
        if any(_record_due(run) or _rules_due(run) for run in self.live):
            self.look()
        observed = [(run, None) if run.stopped else _observed(run) for run in self.runs]
        self.runs, spent = [run for run, _ in observed], self.spent()
        self._stop([met or spent for _, met in observed])

    def stop(self, jobs: Collection[Job], reason: str) -> None:
        self._stop([reason if run.job in jobs else None for run in self.runs])

    def _stop(self, reasons: list[str | None]) -> None:
        if any(reasons):
            self.fetch()
            pairs = zip(self.runs, reasons, strict=True)
            self.runs = [run._replace(stopped=run.stopped or reason) for run, reason in pairs]


def _observed(run: Run) -> tuple[Run, str | None]:
    """The run with its history and its rules' memory up to date, and the rule that it meets."""
    if _record_due(run):
        run = run._replace(records=(*run.records, record(run)))
    if not (due := _rules_due(run)):
        return run, None
    F, violation, memory = run.members["F"], run.members["violation"], dict(run.rule_state)
    signs = run.job.problem.signs(F.shape[1]).astype(F.dtype)
    met = [rule.reason for rule in due if rule.applies(F * signs, violation, signs, memory)]
    return run._replace(rule_state=memory, checked=run.generation), next(iter(met), None)


def _next_event(job: Job, done: int) -> int:
    """The next generation at which a run must be looked at."""
    periods = [period for period in (job.history, *(rule.every for rule in job.rules)) if period]
    return min(((done // period + 1) * period for period in periods), default=NEVER)


def _record_due(run: Run) -> bool:
    return bool(run.job.history) and run.generation == len(run.records) * (run.job.history or 0)


def _rules_due(run: Run) -> list[Rule]:
    rules = run.job.rules if run.checked < run.generation else ()
    return [rule for rule in rules if run.generation % rule.every == 0]

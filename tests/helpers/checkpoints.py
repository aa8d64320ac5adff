"""Watches what a run in this process saves, and stops it there as Ctrl-C would."""

import contextlib
from typing import NamedTuple
from unittest import mock

from aem.jobs.checkpoint import Checkpoint


class Saved(NamedTuple):
    name: str  # of the file, without ".block"
    stage: str
    number: int | None  # None for the state of an iteration on the whole survey
    variables: dict


@contextlib.contextmanager
def saves(stop_after=lambda saved: False, stop_before=lambda saved: False):
    """Yield a list that grows with each save. The two conditions are given that list."""
    save, saved = Checkpoint.save, []

    def watched(self, index, block, stage=""):
        saved.append(Saved(self._path(index, stage).stem, stage, index, block))
        if stop_before(saved):
            raise KeyboardInterrupt
        save(self, index, block, stage)
        if stop_after(saved):
            raise KeyboardInterrupt

    with mock.patch.object(Checkpoint, "save", watched):
        yield saved


def is_nth(stage, count):
    """The condition that the latest save is that stage's first, second, and so on."""

    def condition(saved):
        stages = [save.stage for save in saved]
        return stages[-1] == stage and stages.count(stage) == count

    return condition


def iterations(saved):
    """The length of the history if the latest save is an iteration's state, and otherwise 0."""
    return len(saved[-1].variables["history"].data) if saved[-1].name == "state" else 0


def stop_before_discarding():
    return mock.patch.object(Checkpoint, "discard", side_effect=KeyboardInterrupt)

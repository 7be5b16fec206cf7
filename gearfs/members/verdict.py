"""Judges a disk from its label, its journal and the pool's record. Pure."""

import enum
from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

from gearfs.disks.gate import State
from gearfs.disks.label import Label
from gearfs.members.config import KEPT_SESSIONS, Config, Session
from gearfs.meta.database import Tip
from gearfs.meta.frames import Head, Mark


class Verdict(enum.StrEnum):
    MEMBER = "member"
    CLONE = "clone"
    STALE = "stale"
    UNLABELLED = "unlabelled"
    AHEAD = "ahead"
    FORKED = "forked"
    RETIRED = "retired"
    FOREIGN = "foreign"
    UNREADABLE = "unreadable"
    ABSENT = "absent"

    @property
    def state(self) -> State:
        elsewhere = Verdict.ABSENT, Verdict.FOREIGN, Verdict.RETIRED, Verdict.CLONE
        return State.MISSING if self in elsewhere else State.FAILED

    @property
    def needs_admin(self) -> bool:
        return self.has_diverged or self in (Verdict.STALE, Verdict.UNLABELLED)

    @property
    def has_diverged(self) -> bool:
        """Whether the disk holds changes that the pool lacks."""
        return self in (Verdict.AHEAD, Verdict.FORKED)


_OTHER_HISTORY = (
    "It is left untouched: gearfs extract --from copies those files out, "
    "and gearfs disk trust --force then takes the disk back"
)
_EXPLANATIONS = {
    Verdict.CLONE: "it is a clone of a disk that is in service",
    Verdict.STALE: "it is a stale copy of the disk; if it is the one to use, run gearfs disk trust",
    Verdict.UNLABELLED: "its label is lost; gearfs disk trust makes it again from the shards",
    Verdict.AHEAD: "it is ahead of the pool directory; unmount, and run gearfs recover",
    Verdict.FORKED: f"it has forked: it holds changes that this pool never saw. {_OTHER_HISTORY}",
    Verdict.RETIRED: "it is no longer part of this pool",
    Verdict.FOREIGN: "it is a foreign disk, from another pool",
    Verdict.ABSENT: "no disk of this pool is there; is it mounted?",
}


class Commit(NamedTuple):
    head: Head
    mark: Mark


@dataclass(frozen=True)
class Evidence:
    """What a directory says of itself."""

    error: str = ""
    """Why it could not be read."""
    label: Label | None = None
    pool: bytes | None = None
    """From the label, or else from the shards."""
    commit: Commit | None = None
    """Its newest, but for those that only open a session."""
    checkpoint: tuple[int, int] = (0, 0)
    """The epoch and the number of its newest."""
    has_shards: bool = False
    has_files: bool = False
    """Whether it holds anything that gearfs could not make again, a label aside."""


@dataclass(frozen=True)
class Record:
    """What the pool knows."""

    config: Config
    tip: Tip
    in_service: Set[int] = frozenset()
    passed_over: Collection[Label] = ()
    """The disks whose history `gearfs recover` has weighed, and not taken."""
    writing: bool = False
    """Whether the last session is this process's own. No disk can then be ahead of it."""


def _has_strays(evidence: Evidence, session: Session, end: Tip) -> bool:
    """Whether the disk holds a commit that follows `end`, and that may have been acknowledged.

    Commits are written one at a time, so a crash leaves one at most that was not. That one is
    harmless if a disk which should have it too was seen without it.
    """
    commit = evidence.commit
    if evidence.checkpoint > max(end[:2], commit.head.tip[:2] if commit else (0, 0)):
        return True
    if commit is None or commit.mark.session != session.token or commit.head.tip[:2] <= end[:2]:
        return False
    head, mark = commit
    is_lone = head.link == end.digest or head.number <= end.number
    # If this very disk was seen without it, what was seen was an image of the disk.
    witnesses = session.witnesses - {evidence.label.number if evidence.label else None}
    # Format 1 did not say where a commit went.
    refuted = mark.holders & witnesses if mark.holders else witnesses
    return not (is_lone and refuted)


def _divergence(evidence: Evidence, record: Record) -> Verdict | None:
    sessions, label, commit = record.config.sessions, evidence.label, evidence.commit
    known = {session.token: session for session in sessions}
    sightings = [(label.epoch, label.session)] if label else []
    # What a disk held before it was last labelled was judged then.
    if commit and (not label or commit.head.epoch >= label.epoch):
        sightings.append((commit.head.epoch, commit.mark.session))
    remembered = sessions[-KEPT_SESSIONS].epoch if len(sessions) > KEPT_SESSIONS else 0
    member = record.config.members.get(label.number) if label else None
    for epoch, token in sightings:
        session = known.get(token)
        if session is None:
            # A session too old to be remembered may be ours only if the disk has moved on since.
            diverged = epoch >= remembered or not (label and member and label.stamp < member.stamp)
        elif session.end is None and record.writing:
            diverged = False
        else:
            end = session.end or record.tip
            used_since = label is not None and label.session == token and label.epoch > end.epoch
            diverged = used_since or _has_strays(evidence, session, end)
        if diverged:
            follows = session.end is None if session else epoch > sessions[-1].epoch
            passed_over = record.writing or label in record.passed_over
            return Verdict.AHEAD if follows and not passed_over else Verdict.FORKED
    return None


def judge(evidence: Evidence, record: Record) -> Verdict:
    config, label = record.config, evidence.label
    if evidence.error:
        return Verdict.UNREADABLE
    if evidence.pool not in (None, config.pool_id):
        return Verdict.FOREIGN
    if diverged := _divergence(evidence, record):
        return diverged
    if label is None:
        return Verdict.UNLABELLED if evidence.has_files else Verdict.ABSENT
    if (member := config.members.get(label.number)) is None:
        never_recorded = label.number >= config.next_disk and evidence.has_files
        return Verdict.FORKED if never_recorded else Verdict.RETIRED
    if label.number in record.in_service:
        return Verdict.CLONE
    # Format 1 could record a stamp that it never wrote, but only while a pool was open.
    excused = not member.session and not label.stamp % 2 and not member.stamp % 2
    return Verdict.STALE if label.stamp < member.stamp and not excused else Verdict.MEMBER


def explain(verdict: Verdict, evidence: Evidence) -> str:
    return evidence.error or _EXPLANATIONS.get(verdict, "it is a member of this pool")


def doubt(
    config: Config, mark: Mark, stamps: Mapping[int | None, int], *, is_newest: bool
) -> str | None:
    """Why disks that are not here may hold later commits than the one with `mark`.

    `stamps` has those of the members whose history has been read. `is_newest` says that the pool
    directory and a journal, each on its own, end at this commit.
    """
    absent = config.members.keys() - stamps.keys()
    latest = max(member.stamp for member in config.members.values())
    if config.closed and any(stamp >= latest for stamp in stamps.values()):
        return None
    closed_since = any(stamp > latest and stamp % 2 for stamp in stamps.values())
    if mark.holders and mark.holders <= absent:
        return "no disk that took its last commit is here"
    if len(absent) > config.shape().tolerance and (closed_since or not is_newest):
        return f"{len(absent)} of the disks are missing, and may hold later commits"
    return None

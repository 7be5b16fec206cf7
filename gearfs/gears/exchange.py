"""Picks a worn disk and a fresh one that should swap roles."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from gearfs.gears import restoring


class Exchange:
    def __init__(self, saved: Mapping[str, Any]) -> None:
        self._roles = restoring.counts(saved, "roles")
        """For each disk, the gears that it spins in, as a bit mask."""
        self._baseline = restoring.counts(saved, "baseline")
        """Each disk's spin-ups when the roles last changed."""

    def choose(
        self, gears: Sequence[frozenset[int]], spin_ups: Mapping[int, int], threshold: int
    ) -> tuple[int, int] | None:
        roles = {
            disk: sum(1 << gear for gear, disks in enumerate(gears) if disk in disks)
            for disk in sorted(frozenset().union(*gears))
        }
        total = {disk: spin_ups.get(disk, 0) for disk in roles}
        if self._roles and roles != self._roles:
            self._baseline = total
        self._roles = roles
        if not threshold:
            return None
        # After a swap the worn disk still leads, but no longer gains. That stops a swap back.
        gained = {disk: total[disk] - self._baseline.get(disk, 0) for disk in roles}
        pairs = [
            (worn, fresh)
            for worn, fresh in itertools.permutations(roles, 2)
            if roles[worn] != roles[fresh]
            and total[worn] - total[fresh] >= threshold
            and gained[worn] - gained[fresh] >= threshold / 4
        ]
        return max(pairs, key=lambda pair: total[pair[0]] - total[pair[1]], default=None)

    def saved(self) -> dict[str, Any]:
        return {
            "roles": {str(disk): role for disk, role in self._roles.items()},
            "baseline": {str(disk): count for disk, count in self._baseline.items()},
        }

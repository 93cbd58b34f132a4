"""Telling a rerun of a command from another command, also on a store of an earlier release.

A recipe is the JSON mapping of settings and input hashes that defines a store.

To add a setting, put it into every recipe of its job under a new key. If it is None or False
when the user leaves it out, nothing else is needed: a store that lacks the key counts as made
without it. Otherwise, or if a value asks for what earlier releases did, list that value in
`ABSENT_MEANS`. Never rename a key, or change the value that a released command gives it.
"""

from collections.abc import Mapping
from typing import Any

# By key, the values that a store from before that setting satisfies.
ABSENT_MEANS: dict[str, tuple[Any, ...]] = {
    "delay_us": (0, [0, 0], [0, 0, 0]),
    "motion": ("none",),
}


def changed_keys(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """The settings and inputs in which the recipe `asked` departs from a store's."""

    def same(key: str) -> bool:
        if key not in stored:
            return is_unset(asked[key]) or asked[key] in ABSENT_MEANS.get(key, ())
        return bool(stored[key] == asked[key]) if key in asked else is_unset(stored[key])

    return sorted(key for key in {*stored, *asked} if not same(key))


def is_unset(value: object) -> bool:
    return value is None or value is False

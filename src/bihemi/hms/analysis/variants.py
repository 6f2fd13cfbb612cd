"""Tell the versions of a recipe apart by the keys in which they differ, since their folders differ only in a hash."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from bihemi.hms.members.member import Member
from bihemi.hms.recipe import Recipe

_NOT_COMPARED = ("name", "seeds", "expected")  # these say nothing about what one member has learnt


def _settings_of(table: dict[str, Any], prefix: str = "") -> list[str]:
    """Return each value of a nested table as `key=value`, in the form that --set takes."""
    settings = []
    for key, value in table.items():
        if isinstance(value, dict):
            settings += _settings_of(value, f"{prefix}{key}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
            settings.append(f"{prefix}{key}={text}")
    return settings


def differing_keys(recipes: Sequence[Recipe]) -> list[str]:
    """Return a text for each recipe, with its `key=value` for every key on which the recipes do not all agree."""
    settings_by_recipe = []
    for recipe in recipes:
        values = {key: value for key, value in asdict(recipe).items() if key not in _NOT_COMPARED}
        settings_by_recipe.append(_settings_of(values))
    common = set.intersection(*map(set, settings_by_recipe))
    return [", ".join(each for each in settings if each not in common) for settings in settings_by_recipe]


def variant_names(members: Sequence[Member]) -> dict[str, str]:
    """Return a name to show for each of the members' groups, such as `eeg1d-3fa2c1 (model.mapping=none)`.

    Keys are added only where the user has trained several versions of one recipe.
    """
    names = {}
    versions: dict[str, dict[str, Recipe]] = {}  # by the recipe's name, and then by the group's
    for member in members:
        names[member.group] = member.group
        if member.folds_fingerprint:
            versions.setdefault(member.recipe.name, {})[member.group] = member.recipe
        elif not (member.origin or member.has_seen_its_fold):
            names[member.group] = f"{member.group} (imported)"
    for recipes in versions.values():
        if len(recipes) < 2:
            continue
        differences = differing_keys(list(recipes.values()))
        if not any(differences):
            differences = ["the same keys, with other data, starting weights or code"] * len(recipes)
        for group, keys in zip(recipes, differences, strict=True):
            if keys:
                names[group] = f"{group} ({keys})"
    return names

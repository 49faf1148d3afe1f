"""Every rule that exists only so that older model files open and give what they gave."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

# Options that networks of version 1 did not have, at the values that keep their results.
ADDED_IN_VERSION_2 = {"CFNAO": {"starts": "one", "flagged": "cap", "clipped": False}}
# The same for version 4, in the presets that have changed.
ADDED_IN_VERSION_4 = {"RoS": {"tested": False}}
# The models that these names once had. They serve for arguments that today's form has lost.
PREDECESSORS = {"ros": "ros-search", "ros-tuned": "ros-search-tuned"}


def upgraded(document: Mapping[str, Any]) -> Mapping[str, Any]:
    """A model's document with the settings that its version left unsaid."""
    added: dict[str, Any] = {}
    if document["version"] < 2:
        added |= ADDED_IN_VERSION_2.get(document["solver"], {})
    if document["version"] < 4 and document["settings"].get("preset") in ("classical", "off-grid"):
        added |= ADDED_IN_VERSION_4.get(document["solver"], {})
    if not document["learned"]:
        return document
    return {**document, "settings": added | document["settings"]}


def module(document: Mapping[str, Any], built_in: Sequence[type], users: Sequence[type]) -> Any:
    """The module of the solver's class, or None for a built-in one.

    Before version 3 a file gave only the class's name, which meant the latest class of that name.
    A model from the train command also has the ``_target_`` of its config.
    """
    target = document.get("config", {}).get("solver", {}).get("_target_", "")
    if not users or (built_in and target.startswith("unfold.")):
        return None
    modules = [kind.__module__ for kind in users]
    if (named := target.rpartition(".")[0]) in modules:
        return named
    if built_in or len(users) > 1:
        warnings.warn(
            f"this model's file does not say which {document['solver']} it is, so it is opened "
            f"as the one in {modules[-1]}; save it again to settle that",
            stacklevel=2,
        )
    return modules[-1]

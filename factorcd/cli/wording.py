"""Messages with their settings as the flags of the command at hand, ready for a shell."""

import shlex
from argparse import Action, ArgumentParser, BooleanOptionalAction
from functools import partial
from typing import Any

from ..jobs.wording import respelled

# What a command may call a Python keyword, if it has no flag of the keyword's own name.
_OTHER_NAMES = {
    "kind": "model",
    "random_state": "seed",
    "test": "holdout",
    "by": "holdout_by",
    "mode": "holdout_mode",
    "k": "top",
}


def for_command(command: ArgumentParser, message: str) -> str:
    actions = {action.dest: action for action in command._actions if action.option_strings}
    if "out" in actions and actions["out"].metavar == "STORE":
        actions["store"] = actions["out"]
    return respelled(message, partial(_as_flag, actions), "0:")


def _as_flag(actions: dict[str, Action], name: str, value: Any) -> str | None:
    if name == "exclude_seen" and value is False:
        name, value = "include_seen", True
    action = actions.get(name) or actions.get(_OTHER_NAMES.get(name, ""))
    if action is None:
        return None
    flag = action.option_strings[0]
    if isinstance(action, BooleanOptionalAction) and value is False:
        return action.option_strings[1]
    if value is ... or action.nargs == 0:
        return flag
    if isinstance(value, bool):
        return f"{flag} {'yes' if value else 'no'}"
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return flag + ("=" if text.startswith("-") else " ") + shlex.quote(text)

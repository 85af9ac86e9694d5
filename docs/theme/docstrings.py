"""A Griffe extension that fits our docstrings to the API pages."""

import re
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_SEVERAL_NAMES = re.compile(r"(?<=^    )\w+(?:, \w+)+(?=:)", re.MULTILINE)


def _with_no_break_spaces(names: re.Match[str]) -> str:
    return names[0].replace(" ", "\N{NO-BREAK SPACE}")


class Tidy(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Put each example between Markdown's fences, and keep the names of one entry together.

        In an entry such as `x, y: the point`, Griffe would take what follows a space for a type.
        """
        if obj.docstring:
            text = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = _SEVERAL_NAMES.sub(_with_no_break_spaces, text)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Leave out what the class's signature and text already have.

        A field needs no heading of its own, and a constructor's docstring is for readers of the
        source.
        """
        if "__init__" in cls.members:
            cls.members["__init__"].docstring = None
        for name, member in list(cls.members.items()):
            if "instance-attribute" in member.labels and not (member.docstring or name.isupper()):
                cls.del_member(name)

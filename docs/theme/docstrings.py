"""A Griffe extension that fits our docstrings to the API pages."""

import re
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class Tidy(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Put each example between Markdown's fences."""
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """A field needs no heading of its own, since the class's signature and text have it."""
        for name, member in list(cls.members.items()):
            if "instance-attribute" in member.labels and not (member.docstring or name.isupper()):
                cls.del_member(name)

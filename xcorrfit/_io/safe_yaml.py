"""YAML as plain data, with bounds on what aliases and nesting can cost."""

from __future__ import annotations

from typing import Any

from xcorrfit._errors import FileFormatError, LimitError

_DEEPEST = 100
# An alias saves typing a list of errors again; it does not make a file this much larger.
_ITEMS_PER_CHARACTER = 100


def load_documents(text: str) -> list[Any]:
    """All documents in `text`, made of dicts, lists, numbers and text only."""
    import yaml

    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        _check_size(text, yaml, loader)
        return list(yaml.load_all(text, loader))
    except LimitError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise FileFormatError(f"it is not valid YAML: {' '.join(str(error).split())}") from None


def _check_size(text: str, yaml: Any, loader: Any) -> None:
    """Count the items with all aliases written out, before anything is built."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    total = 0
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise ValueError(f"the alias *{event.anchor} contains itself")
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = total - start
        else:
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor, total))
            total += 1
        if len(opened) > _DEEPEST:
            raise LimitError(f"The YAML is nested more than {_DEEPEST} levels deep.")
        if total > _ITEMS_PER_CHARACTER * (len(text) + 1):
            raise LimitError(
                f"The aliases in this YAML expand it to over {_ITEMS_PER_CHARACTER} items for "
                "each of its characters. If you trust the file, write them out."
            )

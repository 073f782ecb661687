"""Styles, legends and the user's own text, as matplotlib expects them."""

import re
from typing import Any

_AMOUNTS = r"[^$\\]*(\$\d[^$\\]*)+"


def literal(text: Any) -> str:
    """Text to be drawn as written. Dollar signs would start a formula, and a legend skips a label
    that begins with an underscore unless a space of no width comes first.
    """
    escaped = str(text).replace("$", r"\$")
    return "\u200b" * escaped.startswith("_") + escaped


def line_style(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """A line's style over its defaults, with aliases such as `ms` under their full names."""
    from matplotlib import cbook, lines

    style = defaults | cbook.normalize_kwargs(style, lines.Line2D)
    # A label that the caller wrote may be a formula, but not if each dollar sign starts an amount.
    if isinstance(label := style.get("label"), str) and re.fullmatch(_AMOUNTS, label):
        style["label"] = literal(label)
    return style


def style_of_each(groups: list[Any], style: dict[str, Any]) -> list[dict[str, Any]]:
    """Label each group's style with its name. A value that is a dict holds one for each group."""
    styles = []
    for group in groups:
        own = {"label": ", ".join(map(literal, group if isinstance(group, tuple) else [group]))}
        for name, value in style.items():
            if isinstance(value, dict) and group not in value:
                raise ValueError(f"`{name}` has no value for the group {group!r}.")
            own[name] = value[group] if isinstance(value, dict) else value
        styles.append(own)
    return styles


def extend_legend(
    ax: Any, before: list[Any], title: Any = None, key: Any = (), **options: Any
) -> None:
    """Add the lines drawn since `before`, and any `key`, to the legend. One that is there already
    keeps its entries, title, frame and place.
    """
    old, title = ax.get_legend(), None if title is None else literal(title)
    handles, labels = ax.get_legend_handles_labels()
    if old is not None:
        new = [k for k, handle in enumerate(handles) if handle in ax.lines and handle not in before]
        handles = [*old.legend_handles, *(handles[k] for k in new)]
        labels = [*(text.get_text() for text in old.get_texts()), *(labels[k] for k in new)]
        title = old.get_title().get_text() or None
        anchor = old.get_bbox_to_anchor().transformed(ax.transAxes.inverted())
        # Matplotlib has no public way to ask for a legend's place.
        options = {"loc": getattr(old, "_loc", "best"), "bbox_to_anchor": anchor}
        options |= {"frameon": old.get_frame_on(), "prop": old.prop}
    key = [handle for handle in key if handle.get_label() not in labels]
    labels += [handle.get_label() for handle in key]
    ax.legend([*handles, *key], labels, title=title, **options)

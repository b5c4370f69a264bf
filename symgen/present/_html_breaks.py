"""Splits MathML into parts, between which a browser can break the line.

Browsers do not break within a `math` element. Widths are estimates, in letters.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring, tostring

# The widest part, in letters, for a window of 360 pixels and for one of 900.
NARROW, WIDE = 26, 70

_SIGNS = ("+", "−", "=", "·", "<", ">", "≤", "≥", "/")
_UNSEEN_TIMES = "\u2062"
_SCRIPT = 0.72  # the size of an exponent or an index, relative to its base
_THIN_SPACE = 0.3  # between two factors
_STACK_MARGIN = 0.5  # beside a fraction or another stack
_RADICAL = 1.5  # a root sign, or the space between the columns of a table
_SHORT_FACTOR = 3  # a factor up to this width stays on the line of its neighbour
_SIGN = 2  # an operator with its spaces


def _width(node: Element) -> float:
    parts = [_width(child) for child in node]
    if not parts:
        return _THIN_SPACE if node.text == _UNSEEN_TIMES else len(node.text or "") + (node.text in _SIGNS)
    if node.tag in ("msup", "msub", "msubsup"):
        return parts[0] + _SCRIPT * max(parts[1:])
    if node.tag in ("mfrac", "mtable", "mover", "munderover"):
        return max(parts) + _STACK_MARGIN
    return sum(parts) + _RADICAL * (node.tag in ("msqrt", "mtr"))


def _element(tag: str, *children: Element, text: str | None = None, **attributes: str) -> Element:
    node = Element(tag, attributes)
    node.text = text
    node.extend(children)
    return node


def _tall(bracket: str | None) -> Element:
    """A bracket cannot stretch to fit what stands in other parts, so it has a size of its own."""
    form, size = "prefix" if bracket == "(" else "postfix", "2em"
    return _element("mo", text=bracket, form=form, minsize=size, maxsize=size)


def _is_bracketed(node: Element) -> bool:
    return len(node) == 3 and node[0].text == "(" and node[2].text == ")"


def _is_sum(node: Element) -> bool:
    return node.tag == "mrow" and any(child.text in ("+", "−") for child in node)


def _held(node: Element, width: float, is_needed: bool) -> Iterator[Element]:
    """The atoms of the node, between tall brackets if those are needed."""
    yield from [_tall("(")] * is_needed
    yield from _atoms(node, width)
    yield from [_tall(")")] * is_needed


def _atoms(node: Element, width: float) -> Iterator[Element]:
    """The node as a row of elements that each fit the width. A wide fraction or root is put on the line."""
    if _width(node) <= width:
        yield node
    elif node.tag == "mrow" and _is_bracketed(node):
        yield from _held(node[1], width, is_needed=True)
    elif node.tag == "mrow" and not any(child.tag == "mtable" for child in node):
        for before, child, after in zip([node[0], *node], node, [*node[1:], node[-1]]):
            # A product that may be broken shows its sign.
            is_break = child.text == _UNSEEN_TIMES and min(_width(before), _width(after)) > _SHORT_FACTOR
            yield from [_element("mo", text="·")] if is_break else _atoms(child, width)
    elif node.tag == "mfrac":
        top, bottom = node
        if _width(bottom) <= width - _SIGN:
            yield from (_element("mfrac", _element("mn", text="1"), bottom), _element("mo", text="·"))
            yield from _held(top, width, _is_sum(top))
        else:
            yield from _held(top, width, _is_sum(top))
            yield _element("mo", text="/")
            yield from _held(bottom, width, is_needed=True)
    elif node.tag == "msqrt" or (node.tag == "msup" and _is_bracketed(node[0])):
        inside, power = (
            (node[0], _element("mn", text="1/2")) if node.tag == "msqrt" else (node[0][1], node[1])
        )
        yield from (_tall("("), *_atoms(inside, width), _element("msup", _tall(")"), power))
    else:
        yield node


def in_parts(formula: str, width: float, is_display: bool) -> str:
    """One `math` element for each part. A part begins with its sign."""
    parts: list[list[Element]] = [[]]
    for atom in _atoms(fromstring(formula), width):
        is_sign = atom.tag == "mo" and atom.text in _SIGNS and atom.get("form") != "prefix"
        if is_sign:
            atom = _element("mo", text=atom.text, form="infix")
            parts.append([])
        parts[-1].append(atom)
    style = {"displaystyle": "true"} if is_display else {}
    return "<wbr/>".join(
        tostring(_element("math", *part, **style), "unicode", short_empty_elements=False)
        for part in parts
        if part
    )

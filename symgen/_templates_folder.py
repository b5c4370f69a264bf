"""Where the Jinja templates are: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import jinja2

_PACKAGED = Path(__file__).parent / "_templates"
FOLDER = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parent.parent / "templates"


def environment(autoescape: bool = False, **options: Any) -> "jinja2.Environment":
    import jinja2  # here, so that a cached solver loads without it

    defaults: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "keep_trailing_newline": True}
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(FOLDER),
        undefined=jinja2.StrictUndefined,
        autoescape=autoescape,
        **defaults | options,
    )

"""Lists of variants to condition on, for where no genotypes are at hand to match them."""

from skatter.errors import InputError
from skatter.io.text.lines import WHITE_SPACE, Lines
from skatter.options.values import is_file


def condition_names(items: tuple[str, ...], flag: str) -> tuple[str, ...]:
    """List the variants that an option names, itself or in files that have one on each line."""
    names = [item for item in items if not is_file(item)]
    for path in filter(is_file, items):
        if not len(lines := Lines.read(path).without("#")):
            raise InputError(f"{flag}: {path} lists no variant")
        if (counts := (fields := lines.split(WHITE_SPACE)).counts).max() > 1:
            raise fields.error(
                int(counts.argmax()), f"it has several fields, but {flag} takes variants alone"
            )
        names += fields.values.to_pylist()
    return tuple(dict.fromkeys(names))

"""Limits on what a file may ask of us, far above real use. They are checked before memory is taken."""

import math
from collections.abc import Iterable

from aeroms_specs.errors import InputError

#: Elements of one array that is read whole.
MAX_ARRAY_ELEMENTS = 50_000_000
#: Bytes of one text file.
MAX_TEXT_BYTES = 512 * 2**20
#: Bytes that one member of an archive may expand to.
MAX_EXPANDED_BYTES = 64 * 2**20
#: Length of a chain of references, or depth of brackets, in an expression.
MAX_EXPRESSION_DEPTH = 100


def check_array_size(shape: Iterable[int], path: object, name: str) -> None:
    """Refuse an array of a declared shape that is negative or past `MAX_ARRAY_ELEMENTS`."""
    sizes = tuple(int(size) for size in shape)
    if any(not 0 <= size <= MAX_ARRAY_ELEMENTS for size in sizes) or math.prod(sizes) > MAX_ARRAY_ELEMENTS:
        raise InputError(
            path,
            f"{name} is declared with shape {sizes}, and the limit is {MAX_ARRAY_ELEMENTS:,} elements. "
            "The file is probably damaged; if not, split it.",
        )

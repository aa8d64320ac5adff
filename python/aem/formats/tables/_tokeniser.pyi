from collections.abc import Sequence

from aem._arrays import Floats

def is_null(word: str) -> bool: ...
def to_number(word: str, decimal: str = ".") -> float | None: ...

class Tokeniser:
    def __init__(
        self,
        is_text: Sequence[bool],
        delimiter: str = "",
        decimal: str = ".",
        widths: Sequence[int] | None = None,
    ) -> None: ...
    def __call__(
        self, lines: list[str]
    ) -> tuple[Floats, dict[int, list[str]], list[tuple[int, int, str]]]: ...

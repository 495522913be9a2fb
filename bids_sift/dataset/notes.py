"""Remarks about the input, gathered by cause so that a thousand like cases make one sentence."""

from collections.abc import Iterable


def some(items: Iterable[str], limit: int = 5) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


class Notes:
    """Causes in the order they were met, each with its distinct cases."""

    def __init__(self) -> None:
        self._cases: dict[str, dict[str, None]] = {}

    def add(self, cause: str, *cases: str) -> None:
        """Record a cause, worded so that a colon and a list of cases can follow."""
        self._cases.setdefault(cause, {}).update(dict.fromkeys(cases))

    def sentences(self) -> list[str]:
        """One sentence for each cause."""
        return [
            f"{cause}: {some(cases)}." if cases else f"{cause.rstrip('.')}." for cause, cases in self._cases.items()
        ]

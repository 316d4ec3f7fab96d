"""The DataFrame of a sweep. Importing this needs pandas."""

from __future__ import annotations

from typing import Any

import pandas


class Frame(pandas.DataFrame):  # type: ignore[misc]
    """Its LaTeX has `14` and `0.95` where that of pandas has `14.000000` and `0.950000`."""

    @property
    def _constructor(self) -> Any:
        return Frame

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        def short(label: Any) -> Any:
            return f"{label:g}" if isinstance(label, float) else label

        table = pandas.DataFrame(self).rename(index=short, columns=short)
        return table.to_latex(*arguments, **{"float_format": "{:g}".format, **options})

"""The rows of ``samples.tsv``, which go with the files that name their sample."""

from collections.abc import Iterator, Mapping

from bids_sift.repair.draft import Draft
from bids_sift.repair.names import is_aside, name_of, participant_of
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import Line, Sheet

_TABLE, _ID, _SAMPLE, _PARENT = "samples.tsv", "participant_id", "sample_id", "derived_from"
_Sample = tuple[str, str]  # sub-01, sample-A


def _sample_of(path: str) -> _Sample:
    return participant_of(path), f"sample-{name_of(path).entities['sample']}"


def _ends_of_files(draft: Draft) -> dict[_Sample, set[_Sample]]:
    """Return what each sample that has data is called afterwards. One whose data is all set aside has no entry."""
    ends: dict[_Sample, set[_Sample]] = {}
    for old in (path for path in draft.items() if "_sample-" in path and not path.endswith(".json")):
        new = draft.place(old)
        if not is_aside(new) and all("sample" in name_of(path).entities for path in (old, new)):
            ends.setdefault(_sample_of(old), set()).add(_sample_of(new))
    return ends


class _Rows:
    """The rows of the participants involved, by sample."""

    def __init__(self, draft: Draft, sheet: Sheet) -> None:
        self.draft, self.sheet = draft, sheet
        self.lines = {(sheet.label(n, _ID), sheet.label(n, _SAMPLE)): n for n in sheet.rows_of(_ID, draft.scope)}
        self.cells = {sample: sheet.cells(line) for sample, line in self.lines.items()}
        self.parents = {sample: (sample[0], sheet.label(line, _PARENT)) for sample, line in self.lines.items()}

    def _ancestors(self, sample: _Sample) -> Iterator[_Sample]:
        seen = {sample}
        while (sample := self.parents.get(sample, sample)) in self.lines and sample not in seen:
            seen.add(sample)
            yield sample

    def ends(self, of_files: Mapping[_Sample, set[_Sample]], heirs: Mapping[str, str]) -> dict[_Sample, set[_Sample]]:
        """Return where each row is needed: with its files and with what is derived from it, or else with its id."""
        ends = {sample: set(of_files.get(sample, ())) for sample in self.lines}
        for sample, places in of_files.items():
            for ancestor in self._ancestors(sample):
                ends[ancestor] |= {(name, ancestor[1]) for name in dict(places).keys() - dict(ends[ancestor]).keys()}
        for name, label in [sample for sample, places in ends.items() if not places]:
            for sample in ((name, label), *self._ancestors((name, label))):
                if (heir := heirs.get(name, name)) not in dict(ends[sample]):
                    ends[sample].add((heir, sample[1]))
        return ends

    def _label(self, line: Line, sample: _Sample, end: _Sample, ends: Mapping[_Sample, set[_Sample]]) -> None:
        self.sheet.put_label(line, _ID, end[0])
        self.sheet.put_label(line, _SAMPLE, end[1])
        if parent := dict(sorted(ends.get(self.parents[sample], ()))).get(end[0]):
            self.sheet.put_label(line, _PARENT, parent)

    def move(self, ends: Mapping[_Sample, set[_Sample]]) -> None:
        """Give each end a row. One that has its own keeps it, and is joined by a row that is needed nowhere else."""
        sheet, keys = self.sheet, [self.sheet.column(name) or name for name in (_ID, _SAMPLE)]
        present = {sample: line for sample, line in self.lines.items() if sample in ends[sample]}
        for sample, line in self.lines.items():
            for end in sorted(ends[sample]):
                if end == sample:
                    self._label(line, sample, end, ends)
                elif end not in present:
                    present[end] = sheet.add(self.cells[sample], sheet.lines.index(line))
                    self._label(present[end], sample, end, ends)
                elif sample not in ends[sample]:
                    self.draft.merge_row(sheet, present[end], self.cells[sample], keys)
                else:
                    self.draft.caution(f"Files join these samples, whose rows in {_TABLE} stay", " ".join(end))
            if sample not in ends[sample]:
                sheet.remove(line)


def move_sample_rows(draft: Draft, heirs: Mapping[str, str]) -> None:
    """Add the edit of ``samples.tsv``. ``heirs`` has the new id of each participant who is renamed or merged."""
    of_files = _ends_of_files(draft)
    if not draft.tree.has(_TABLE) or not (heirs or any(own != {sample} for sample, own in of_files.items())):
        return
    sheet = Sheet.read(draft.tree, _TABLE)
    if not (sheet.column(_ID) and sheet.column(_SAMPLE)):
        raise RefusedError(f"{_TABLE}: has no columns {_ID} and {_SAMPLE} between tabs, so its rows cannot follow")
    rows = _Rows(draft, sheet)
    rows.move(rows.ends(of_files, heirs))
    if (content := sheet.content()) != draft.tree.read(_TABLE):
        draft.write(_TABLE, content, "rows follow their samples")
        for old in (old for old in draft.renames if "sample" in name_of(old).entities):
            draft.harm(old, f"the row of its sample in {_TABLE} stays behind")

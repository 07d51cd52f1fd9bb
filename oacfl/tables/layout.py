"""Where the table stands in a file: below a title, a header and units, and above a footer."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from oacfl.tables.cells import counted, is_number, is_time, mostly_numbers, name_key, plain
from oacfl.tables.header import Rows, judge_header
from oacfl.tables.options import TableOptions
from oacfl.tables.preamble import count_campbell_units, count_preamble, is_campbell
from oacfl.tables.records import CELL, Record, all_numbers, decode, find_separator, split

SAMPLE = 200  # rows from which the layout is judged
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt"}
_SUMMARIES = _TOTALS | {"mean", "average", "avg", "median", "min", "max", "std", "count"}
_FILLED = re.compile(r"\S")  # `CELL` counts as white space
_COMMENT = re.compile(r"#(?!N/A|\d)")


@dataclass(frozen=True)
class Layout:
    """The rows of data, all equally long, and the header and the units if there are any."""

    header: list[str] | None
    rows: list[Record]
    separator: str
    units: tuple[str, ...] = ()


def find_layout(
    path: Path,
    options: TableOptions,
    gaps: Collection[str],
    legacy: bool,
    notes: list[str],
    earlier: bool = False,
) -> Layout:
    """`gaps` are the markers in lower case. Whatever is skipped or in doubt goes to `notes`."""
    records, blanks, separator = _read_records(path, options, notes)
    sample = [record.cells() for record in records[:SAMPLE]]
    guess = not earlier and options.title_lines is None and options.header is not False
    preamble = count_preamble(sample) if guess else 0
    campbell = preamble > 0 and is_campbell(sample[preamble - 1])
    if preamble:
        del records[:preamble], sample[:preamble]
        options = options.model_copy(update={"title_lines": 0, "header": True})
    margin = min(next(i for i, cell in enumerate(cells) if cell) for cells in sample)
    sample = [cells[margin:] for cells in sample]
    ends = Counter(map(_end, [cells for cells in sample if any(map(is_number, cells))] or sample))
    width = max(ends, key=lambda end: (ends[end], end))

    first, header, doubt = _find_header(sample, width, options, gaps, legacy)
    if first and header is None and options.header is None and not legacy:
        _check_title(path, records[first - 1], sample[first - 1], sample[first:], separator)
    if first or preamble:
        notes.append(
            f"{path}: skipped the title above line {records[first].line}; --title-lines sets its "
            "length"
        )
    if doubt:
        notes.append(f"{path}: took line {records[first].line} {doubt}")
    rows, unit_names = records[first + (header is not None) :], list[str]()
    if header is not None:
        width = max(width, _end(header))
        header = _padded(header, width)
        below = [_padded(cells, width) for cells in sample[first + 1 :]]
        units = options.unit_rows or 0
        if options.unit_rows is None and not legacy:
            units = (count_campbell_units if campbell else _count_unit_rows)(below, gaps)
        unit_names = below[0] if units and below else []
        _note(notes, path, rows[:units], "the units", "--unit-rows 0 takes them as data")
        del rows[:units]
        # Among words alone, a row that equals the header may be data, if the header was asked for.
        if not legacy and (not options.header or any(any(map(is_number, row)) for row in below)):
            rows = _without_repeats(path, rows, records[first], notes)
    else:
        del rows[: options.unit_rows or 0]
        width = _widest(rows, margin + width) - margin

    footer = options.footer_rows
    if footer is None:
        footer = _count_footer_rows(rows, margin, width, gaps, legacy)
    if footer:
        _note(notes, path, rows[-footer:], "the totals or remarks", "--footer-rows 0 keeps them")
        del rows[-footer:]
    if not legacy:
        rows = _without_comments(path, rows, margin + width, separator, notes)
    if not rows:
        raise ValueError(f"{path} has {'a header but ' * (header is not None)}no rows")
    rows = _rectangle(path, rows, margin, width, separator == " " and not legacy, notes)
    blanks = [blank for blank in blanks if rows[0].line < blank.line < rows[-1].line]
    if options.empty_rows:
        rows = sorted(rows + [Record(blank.line, CELL * (width - 1)) for blank in blanks])
    elif options.empty_rows is None:
        blanks = [blank for blank in blanks if CELL in blank.text or width == 1]
        _note(notes, path, blanks, counted(len(blanks), "empty row"), "--empty-rows makes gaps")
    return Layout(header, rows, separator, tuple(unit_names))


def _read_records(
    path: Path, options: TableOptions, notes: list[str]
) -> tuple[list[Record], list[Record], str]:
    """The rows that hold something, the blank ones, and the separator."""
    lines = decode(path, options.encoding, notes)
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE)
    above = min(max(options.title_lines or 0, bool(declared)), len(lines))
    lines[:above] = [""] * above
    separator = options.separator or (declared[1] if declared else find_separator(lines))
    records: list[Record] = []
    blanks: list[Record] = []
    for record in split(path, lines, separator):
        (records if _FILLED.search(record.text) else blanks).append(record)
    if not records:
        raise ValueError(f"{path} is empty{' below --title-lines' * bool(options.title_lines)}")
    if separator == " ":  # numpy.savetxt writes "# " before its header
        for index, (line, text) in enumerate(records):
            if not text.startswith(f"#{CELL}"):
                break
            records[index] = Record(line, text[2:])
        _join_aligned_words(records, lines)
    return records, blanks, separator


def _join_aligned_words(records: list[Record], lines: list[str]) -> None:
    """In aligned columns, one space parts the words of a cell, and several part the cells."""
    numeric = (r.text.count(CELL) + 1 for r in records[:SAMPLE] if is_number(r.cells()[-1]))
    widths = Counter(numeric) or Counter([records[-1].text.count(CELL) + 1])
    width = min((w for w, count in widths.items() if 4 * count >= widths.total()), default=0)
    for index, (line, text) in enumerate(records):
        if text.count(CELL) >= width > 1:
            cells = re.split(r"\s{2,}|\t", lines[line - 1].strip().removeprefix("# "))
            if len(cells) == width and not any(map(all_numbers, cells)):
                records[index] = Record(line, CELL.join(cells))


def _find_header(
    sample: Rows, width: int, options: TableOptions, gaps: Collection[str], legacy: bool
) -> tuple[int, list[str] | None, str | None]:
    """The first row below the title, the header if that row is one, and any doubt about it."""
    guess_title = options.title_lines is None
    first = next(i for i in range(len(sample)) if not (guess_title and _is_title(sample, i, width)))
    top, *below = (_padded(cells, width) for cells in sample[first:])
    has_header, doubt = judge_header(top, below, gaps, legacy)
    if first and not has_header and options.header is not False and not legacy:
        names, leading = sample[first - 1], [cells[0] for cells in (top, *below)]
        if any(map(is_number, names)):
            named, remark = judge_header(_padded(names, width), [top, *below], gaps)
            if named:
                return first - 1, names, remark
        elif not any(map(is_time, names)):
            if len(names) == _end(names) == width - 1 > 1 and _are_row_names(leading):
                return first - 1, ["", *names], None  # as R's write.table leaves it
            if len(names) >= width and 2 * sum(map(bool, names)) > width:
                return first - 1, names, None  # a header with a name left blank
    if options.header is not None:
        has_header, doubt = options.header, None
    if has_header:
        return first, sample[first], doubt
    # Without a header, a short row that holds numbers is a row with gaps, not a title.
    return next((i for i in range(first) if any(map(is_number, sample[i]))), first), None, doubt


def _is_title(sample: Rows, index: int, width: int) -> bool:
    filled = [cell for cell in sample[index] if cell]
    if is_number(filled[0]) or index + 1 == len(sample):
        return False
    numbers_follow = any(map(is_number, sample[index + 1]))
    if width == 1:
        return not numbers_follow and any(any(map(is_number, cells)) for cells in sample)
    # A header may leave its first cell blank, above a column of row names.
    return len(filled) + (not sample[index][0]) < width or (
        filled[0].startswith("#") and not numbers_follow
    )


def _check_title(path: Path, record: Record, names: list[str], rows: Rows, separator: str) -> None:
    """Too few names above whole numbers: decimal commas may have split every number in two."""
    digits = all(re.fullmatch(r"-?\d+", cell) for cells in rows for cell in cells[-2:])
    if separator == "," and digits and 1 < len(names) == _end(names) >= len(rows[0]) / 2:
        raise ValueError(
            f"{path}, line {record.line}: there are {len(names)} names above {len(rows[0])} "
            "columns. A number with a decimal comma needs quotation marks, or another separator; "
            f"if the line is a title, say --title-lines {record.line}"
        )


def _are_row_names(cells: list[str]) -> bool:
    return cells == [str(row + 1) for row in range(len(cells))] or not any(map(is_number, cells))


def _count_unit_rows(rows: Rows, gaps: Collection[str]) -> int:
    """Rows that hold no number or time, and whose words do not come again in their columns."""
    for count, row in enumerate(rows[:3]):
        if count + 1 < len(rows) and not "".join(row).strip("-"):
            continue  # a dash is the unit of a pure number, or a rule below the header
        columns = list(zip(row, zip(*rows[count + 1 :], strict=True), strict=False))
        words = [(cell, cells) for cell, cells in columns if plain(cell).lower() not in gaps]
        if (
            not any(mostly_numbers(cells, gaps) for _, cells in words)
            or any(re.match(r"(?!1/|10\^)[+-]?\.?\d", cell) or is_time(cell) for cell in row)
            or any(cell in cells and mostly_numbers(cells, gaps) for cell, cells in words)
            or 2 * sum(cell in cells for cell, cells in words) >= len(words)
        ):
            return count
    return min(len(rows), 3)


def _count_footer_rows(
    rows: list[Record], margin: int, width: int, gaps: Collection[str], legacy: bool
) -> int:
    """Last rows that are labelled as totals, or that hold a remark and nothing else."""

    def label(row: Record) -> str:
        return name_key(row.text.lstrip().partition(CELL)[0]).rstrip(":")

    if legacy:
        return int(len(rows) > 1 and label(rows[-1]) in _TOTALS and label(rows[-2]) not in _TOTALS)
    above = rows[: max(len(rows) - 8, 1)][-SAMPLE:]
    ordinary = {label(row) for row in above}
    names_rows = not any(is_number(name) or is_time(name) for name in ordinary)
    for count, row in enumerate(reversed(rows[len(rows) - min(8, len(rows) - 1) :])):
        cells, name = row.cells()[margin:], label(row)
        remark = (
            _end(cells) == 1 < width
            and (len(cells) == 1 or not names_rows)
            and not (is_number(cells[0]) or is_time(cells[0]) or cells[0].lower() in gaps)
        )
        if name in ordinary or not (remark or name in _SUMMARIES):
            return count
    return max(min(8, len(rows) - 1), 0)


def _without_repeats(
    path: Path, rows: list[Record], header: Record, notes: list[str]
) -> list[Record]:
    """Joined files, and loggers that restart, repeat the header. Numbers could be a real row."""
    if all(is_number(cell) or not cell for cell in header.cells()):
        return rows
    same = (header.text, f"\ufeff{header.text}")
    _note(notes, path, [row for row in rows if row.text in same], "the repeated header")
    return [row for row in rows if row.text not in same]


def _without_comments(
    path: Path, rows: list[Record], width: int, separator: str, notes: list[str]
) -> list[Record]:
    comments = {
        row
        for row in rows
        if _COMMENT.match(row.text) and (separator == " " or _end(row.cells()) < max(width, 2))
    }
    if 2 * len(comments) > len(rows):  # cells such as #ff0000
        return rows
    _note(notes, path, sorted(comments), counted(len(comments), "comment"))
    return [row for row in rows if row not in comments] if comments else rows


def _widest(rows: list[Record], width: int) -> int:
    """Without a header, last columns that are mostly empty show in rows of the usual length."""
    lengths = Counter(row.text.count(CELL) for row in islice(rows, SAMPLE))
    usual = max(lengths, key=lengths.__getitem__, default=0)
    if usual < width:
        return width
    ends = (row.text.rstrip().count(CELL) + 1 for row in rows if row.text.count(CELL) == usual)
    return max(width, max(ends))


def _rectangle(
    path: Path, rows: list[Record], margin: int, width: int, spaced: bool, notes: list[str]
) -> list[Record]:
    """Cut the empty columns off both sides of the rows, and pad those that are short."""
    short = []
    for index, row in enumerate(rows):
        count = row.text.count(CELL) + 1
        if count == width and not margin:
            continue
        cells = row.text.split(CELL)
        if spaced and count != margin + width:
            raise ValueError(
                f"{path}, line {row.line}: this row has {counted(count, 'cell')} where the table "
                f"has {width}. Between spaces, a gap needs a marker such as NA, and text with a "
                "space needs quotation marks; --separator names another separator"
            )
        if any(cell.strip() for cell in cells[:margin] + cells[margin + width :]):
            raise ValueError(
                f"{path}, line {row.line}: this row has more cells than the table's {width} "
                "columns; a number or text with a comma in it needs quotation marks; "
                "--separator names another separator"
            )
        if count < margin + width:
            short.append(row)
        rows[index] = Record(row.line, CELL.join(_padded(cells[margin:], width)))
    if short:
        notes.append(
            f"{path}: {counted(len(short), 'short row')}, from line {short[0].line}; the cells "
            "that are lacking were taken as gaps at the end"
        )
    return rows


def _note(notes: list[str], path: Path, rows: list[Record], what: str, advice: str = "") -> None:
    if rows:
        lines = ", ".join(str(row.line) for row in rows[:4]) + ", ..." * (len(rows) > 4)
        place = f"line{'s' * (len(rows) > 1)} {lines}"
        notes.append(f"{path}: skipped {what} on {place}{'; ' * bool(advice)}{advice}")


def _end(cells: list[str]) -> int:
    """The number of cells up to the last filled one."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]

"""Reads files as a pipeline would, and gathers what came out."""

import io
import struct
import zipfile
from types import SimpleNamespace

import numpy as np

from gk_beam.files import reader
from gk_beam.files.dataset import open_dataset
from gk_beam.files.formats.source import FormatOptions
from gk_beam.tables.selection import Selection


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def workbook(**sheets):
    """The least that makes an .xlsx. A sheet is {cell: value}, and a tuple is a number shown as a date."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        return (
            f'<c r="{place}" s="1"><v>{value[0]}</v></c>'
            if isinstance(value, tuple)
            else f'<c r="{place}"><v>{value}</v></c>'
        )

    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    names = "".join(f'<sheet name="{name}" sheetId="{i + 1}" r:id="{name}"/>' for i, name in enumerate(sheets))
    links = "".join(
        f'<Relationship Id="{name}" Type="{kind}/worksheet" Target="worksheets/{name}.xml"/>' for name in sheets
    )
    main = f'<Relationship Id="a" Type="{kind}/officeDocument" Target="xl/workbook.xml"/>'
    members = {
        "_rels/.rels": f"<Relationships>{main}</Relationships>",
        "xl/workbook.xml": f'<workbook xmlns:r="{kind}"><sheets>{names}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>',
    }
    for name, cells in sheets.items():
        rows = "".join(f"<row>{cell(*item)}</row>" for item in cells.items())
        members[f"xl/worksheets/{name}.xml"] = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
    return zipped(members)


def wkb_point(*at, order="<"):
    return struct.pack(f"{order}BI{len(at)}d", order == "<", 1 + 1000 * (len(at) - 2), *at)


def read(*paths, options=None, split_bytes=1 << 40, threads=1, key=None, **selection):
    selection["keys"] = (key,) if key else ()
    dataset = open_dataset(map(str, paths), Selection(**selection), FormatOptions(**options or {}))
    splits = dataset.splits(split_bytes)
    settings = reader.lenient_settings(geo=dataset.geo)
    blocks = [rows for split in splits for rows in reader.read_split(split, settings, whole_rows=True, threads=threads)]
    coords = np.concatenate([rows.coords for rows in blocks]) if blocks else np.zeros((0, dataset.dimension))
    return SimpleNamespace(
        dataset=dataset,
        splits=splits,
        blocks=blocks,
        dtype=coords.dtype,
        points=coords.tolist(),
        keys=[key for rows in blocks if rows.keys is not None for key in rows.keys.to_pylist()],
        weights=[weight for rows in blocks if rows.weights is not None for weight in rows.weights],
        times=[time for rows in blocks if rows.times is not None for time in rows.times],
        rejected=[position for rows in blocks for position in rows.rejects.positions],
        reasons=[reason for rows in blocks for reason in rows.rejects.reasons],
        rejected_rows=[row for rows in blocks if rows.rejects for row in rows.rejects.rows()],
    )

"""Exact frames of spheres, stored as each vendor's scanner would store them."""

import struct
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tifffile

from tests.orbits import PITCH, SAD, SDD, SPHERES, circle_vectors, shifted, vector_integrals

SHAPE, AIR = (32, 84), 40000
END, FREE = 0xFFFFFFFE, 0xFFFFFFFF


@dataclass
class Exposure:
    """The spheres fill the same part of the frames at any distances and pitch."""

    degrees: np.ndarray
    sad: float = SAD
    sdd: float = SDD
    pitch: float = PITCH
    offset: tuple = (0.0, 1.7)  # of the central row and the axis, from the middle
    shifts: np.ndarray | float = 0.0
    air: float = AIR

    @property
    def scale(self):
        return self.pitch * self.sad / self.sdd / (PITCH * SAD / SDD)

    @property
    def voxel_um(self):
        return 1000 * self.pitch * self.sad / self.sdd

    @cached_property
    def frames(self):
        spheres = np.array(SPHERES) * [*[self.scale] * 4, 1 / self.scale]
        vectors = circle_vectors(self.degrees, self.sad, self.sdd, self.pitch)
        moves = np.zeros((len(vectors), 2)) + self.offset + self.shifts
        means = self.air * np.exp(-vector_integrals(shifted(vectors, moves), SHAPE, spheres))
        return np.random.default_rng(0).poisson(4 * means) / 4


def jitter(views, pixels=2.0):
    shifts = np.random.default_rng(1).uniform(-pixels, pixels, (views, 2))
    return shifts - shifts.mean(axis=0)


def write_frames(folder, form, frames, first=0):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / (form % number), np.round(frame).astype("u2"))


def write_ini(path, sections, between="="):
    lines = [
        line
        for name, keys in sections.items()
        for line in (f"[{name}]", *(f"{key}{between}{value}" for key, value in keys.items()))
    ]
    path.write_bytes("\r\n".join(lines).encode("cp1252"))
    return path


def uneven_panel():
    """Each pixel's gain, and its dark reading."""
    return np.random.default_rng(2).uniform([0.8, 300], [1.2, 400], (*SHAPE, 2)).transpose(2, 0, 1)


def ole_bytes(streams):
    """A compound file of version 3, as [MS-CFB] lays it out. Each storage's children hang in a chain."""
    sectors, fat, mini, mini_fat = bytearray(), [], bytearray(), []

    def chain(data, store, table, size):
        first, count = len(table), -(-len(data) // size)
        store += bytes(data).ljust(count * size, b"\0")
        table += [*range(first + 1, first + count), END]
        return first

    entries = {"": {"name": "Root Entry", "kind": 5}}
    for path, data in streams.items():
        parent, name = path.split("/")
        for key, owner, label, kind in ((parent, "", parent, 1), (path, parent, name, 2)):
            if key not in entries:
                entries[key] = {"name": label, "kind": kind, "right": entries[owner].get("child", FREE)}
                entries[owner]["child"] = len(entries) - 1
        place = (mini, mini_fat, 64) if len(data) < 4096 else (sectors, fat, 512)
        entries[path] |= {"start": chain(data, *place), "size": len(data)}
    entries[""] |= {"start": chain(mini, sectors, fat, 512), "size": len(mini)}
    mini_sectors = -(-len(mini_fat) // 128)
    mini_start = chain(
        np.array(mini_fat + [FREE] * (-len(mini_fat) % 128), "<u4").tobytes(), sectors, fat, 512
    )
    directory = b"".join(
        struct.pack(
            "<64sHBB3I36xIQ",
            each["name"].encode("utf-16-le"),
            2 * len(each["name"]) + 2,
            each["kind"],
            1,
            FREE,
            each.get("right", FREE),
            each.get("child", FREE),
            each.get("start", 0),
            each.get("size", 0),
        )
        for each in entries.values()
    )
    directory_start = chain(directory, sectors, fat, 512)
    places = range(len(fat), len(fat) + -(-len(fat) // 127))
    fat += [0xFFFFFFFD] * len(places)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x9I",
        62,
        3,
        0xFFFE,
        9,
        6,
        0,
        len(places),
        directory_start,
        0,
        4096,
        mini_start,
        mini_sectors,
        END,
        0,
    )
    tables = [*places, *[FREE] * (109 - len(places))], fat + [FREE] * (-len(fat) % 128)
    return header + np.array(tables[0], "<u4").tobytes() + sectors + np.array(tables[1], "<u4").tobytes()


def bruker(folder, **changes):
    """A short scan with drift, beside more slices than it has frames."""
    drift = jitter(81)
    scan = Exposure(-3.0 * np.arange(81), shifts=drift)
    write_frames(folder, "b\u00e9e_1_%08d.tif", scan.frames)
    write_frames(folder, "b\u00e9e_1__rec%08d.tif", np.ones((90, 4, 4)))
    rows = [f"b\u00e9e_1_{view:08d}.tif, {x:.3f}, {-y:.3f}" for view, (y, x) in enumerate(drift)]
    (folder / "b\u00e9e_1__TS.csv").write_text(
        "\n".join(["X/Y shifts", "Pixel size, 400", "", "by reference scan", "File, X, Y", *rows]), "utf-8"
    )
    keys = {
        "Filename Prefix": "b\u00e9e_1_",
        "Number Of Files": "  81",
        "Number Of Rows": SHAPE[0],
        "Number Of Columns": SHAPE[1],
        "Image Pixel Size (um)": scan.voxel_um,
        "Object to Source (mm)": SAD,
        "Camera to Source (mm)": SDD,
        "Optical Axis (line)": 16,
        "Rotation Step (deg)": "3,000",
        "Reference Intensity": AIR,
    }
    for name in ("b\u00e9e_1__rec.log", "b\u00e9e_1_.log"):
        write_ini(folder / name, {"System": {"Camera Pixel Size (um)": 790}, "Acquisition": keys | changes})
    return scan


def waygate(folder, **changes):
    """The detector moved, but the frames are corrected for it. One is spoilt, and marked so."""
    scan = Exposure(4.0 * np.arange(91))
    frames = scan.frames.copy()
    frames[7] = frames[40]
    write_frames(folder, "fly_409%05d.tif", frames, 1)
    for name, frame in zip(("bright_90kV", "Dark_500"), uneven_panel(), strict=True):
        tifffile.imwrite(folder / f"fly_409_{name}.tif", (9 * frame).astype("u2"))
    rows = [
        f"{view + 1}\t{4.0 * view:.3f}\t{int(view != 7)}\t{round(move)}\t2023-05-30 09:58:20"
        for view, move in enumerate(jitter(91, 5)[:, 0])
    ]
    (folder / "fly_409.pcp").write_text(
        "\n".join(["acquisition", "ImgNr\tRotPos\tUse\tXDShift\tTime", *rows])
    )
    sections = {
        "General": {"SystemName": "\u00b5CT"},
        "Geometry": {"FDD": SDD, "FOD": SAD, "VoxelSizeX": scan.voxel_um / 1000, "CalibValue": -1.7},
        "CT": {"NumberImages": 90, "RotationSector": 360},
        "VSensor": {"EnableTiles": 1, "NumTiles": 1},
        "CalibValue": {"NumberImages": 18},
        "Image": {"DimX": SHAPE[1], "DimY": SHAPE[0], "FreeRay": AIR},
        "Detector": {"PixelsizeX": PITCH / 2},
    }
    write_ini(folder / "fly_409.pca", sections | changes)
    return scan


def write_tescan_frames(folder, scan):
    gain, dark = uneven_panel()
    write_frames(folder, "scan_%06d.tif", scan.frames * gain + dark)
    write_frames(folder, "io%06d.tif", [scan.air * gain + dark] * 2)
    write_frames(folder, "di%06d.tif", [dark])
    write_frames(folder / "recon", "scan_%05d.tif", np.ones((9, 4, 4)))


def tescan(folder, **changes):
    scan = Exposure(-4.0 * np.arange(90), offset=(2.0, 1.7))
    write_tescan_frames(folder, scan)
    geometry = {
        "Start angle": 0,
        "Last angle": 360,
        "SOD": SAD,
        "SDD": SDD,
        "COR": 43.7,
        "VC": 18,
        "Pixel size": PITCH,
    }
    sections = {
        "Acquisition settings": {"Vertical mode": '"Cone beam"', "projs_per_360": 90, "total projections": 90}
        | changes,
        "CT-parameters IN": {key: f'"{value:f}"' for key, value in geometry.items()},
    }
    write_ini(folder / "data settings XRE.txt", sections, " = ")
    return scan


def flexray(folder):
    """Only the short file, and a last frame that repeats the first."""
    scan = Exposure(np.linspace(0, 360, 73))
    write_tescan_frames(folder, scan)
    keys = {"COR": 43.7, "VC": 16, "SDD": SDD, "SOD": SAD, "Voxel size": scan.voxel_um, "# projections": 73}
    (folder / "scan settings.txt").write_text("\n".join(f"{key} : {value}" for key, value in keys.items()))
    return scan


def helsinki(folder, **changes):
    scan = Exposure(np.linspace(0, 360, 91))
    write_frames(folder, "nut1%04d.tif", scan.frames, 1)
    write_frames(folder, "nut10%04d.tif", np.ones((99, 4, 4)), 1)
    keys = {
        "GeometryType": "Cone",
        "DistanceSourceDetector": SDD / 10,
        "DistanceSourceOrigin": SAD / 10,
        "DistanceUnit": "cm",
    }
    sections = {
        "GEOMETRY": keys | changes,
        "ACQUISITION": {"NumberImages": 91, "AngleFirst": 0, "AngleInterval": 4},
        "DETECTOR": {"PixelSize": 1000 * PITCH, "PixelSizeUnit": "um"},
    }
    write_ini(folder / "nut1.txt", sections)
    return scan


def zeiss_streams(scan):
    views, gain = len(scan.degrees), uneven_panel()[0]
    counts = {
        "NoOfImages": views,
        "ImagesTaken": views,
        "ImageHeight": SHAPE[0],
        "ImageWidth": SHAPE[1],
        "DataType": 5,
    }
    reals = {
        "ImageInfo/Angles": -scan.degrees,
        "ImageInfo/StoRADistance": [-SAD] * views,
        "ImageInfo/DtoRADistance": [SDD - SAD] * views,
        "ImageInfo/PixelSize": [scan.voxel_um],
        "Alignment/X-Shifts": -scan.shifts[:, 1],
        "Alignment/Y-Shifts": scan.shifts[:, 0],
        "ReferenceData/Image": AIR * gain,
    }
    return (
        {f"ImageInfo/{name}": struct.pack("<I", value) for name, value in counts.items()}
        | {name: np.array(values, "<f4").tobytes() for name, values in reals.items()}
        | {
            f"ImageData{view // 100 + 1}/Image{view + 1}": np.round(frame * gain).astype("<u2").tobytes()
            for view, frame in enumerate(scan.frames)
        }
    )


def zeiss(folder, **changes):
    scan = Exposure(np.linspace(-180, 180, 105), shifts=jitter(105, 4) * [0.4, 1])
    counts = {f"ImageInfo/{name}": struct.pack("<I", value) for name, value in changes.items()}
    (folder / "chip.txrm").write_bytes(ole_bytes(zeiss_streams(scan) | counts))
    return scan

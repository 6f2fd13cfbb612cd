"""Small recordings in each format. `x` is in whole microvolts, so that every format holds it exactly."""

import struct

import mne
import numpy as np
import polars as pl
from scipy.io import savemat

from bihemi.dsp.montage import ELECTRODES
from bihemi.recordings.channels import Request
from bihemi.recordings.opening import open_recording


def read(path, span=None, **options):
    def choose(channels):
        return [index for index, channel in enumerate(channels) if channel.name in ELECTRODES]

    with open_recording(path, Request(choose, ELECTRODES.__contains__, default_sfreq=200, **options)) as recording:
        return recording, recording.read(*span or (0, recording.n_times))


def write_records(path, rows, seconds, names=ELECTRODES, units="uV", stamps=None, notes=()):
    """EDF, BDF or GDF by the extension, in records of 1 s. `stamps` make an EDF+D; `notes` are (onset, text)."""
    rows, width = list(rows), 3 if path.suffix == ".bdf" else 2
    units = [units] * len(rows) if isinstance(units, str) else list(units)
    names = list(names)[: len(rows)]
    parts = [
        np.int32(row).view("u1").reshape(-1, 4)[:, :width].reshape(seconds, -1)
        for row in map(np.ascontiguousarray, rows)
    ]
    if stamps is not None:
        texts = [f"+{stamp}\x14\x14\0" for stamp in stamps]
        texts[0] += "".join(f"+{onset}\x14{text}\x14\0" for onset, text in notes)
        size = -(-len(texts[0]) // 6) * 6 + 24
        parts.append(
            np.frombuffer("".join(text.ljust(size, "\0") for text in texts).encode(), "u1").reshape(seconds, -1)
        )
        names, units = [*names, "EDF Annotations"], [*units, ""]
    n, lengths = len(names), [part.shape[1] // width for part in parts]

    def fields(values, size):
        return b"".join(str(value).encode().ljust(size) for value in values)

    if path.suffix == ".gdf":
        header = b"GDF 1.25".ljust(184) + struct.pack("<q44xqIII", 256 * (n + 1), seconds, 1, 1, n)
        header += fields(names, 16) + b" " * 80 * n + fields(units, 8)
        header += b"".join(np.repeat([-32000, 32000], n).astype(dtype).tobytes() for dtype in ("<f8", "<i8"))
        header += b" " * 80 * n + np.array(lengths + [3] * n, "<u4").tobytes() + b" " * 32 * n
        rate = max(lengths)
        tail = b"\1" + struct.pack("<I", rate)[:3] + struct.pack("<I", len(notes))
        tail += (
            np.array([t * rate + 1 for t, _ in notes], "<u4").tobytes()
            + np.array([c for _, c in notes], "<u2").tobytes()
        )
    else:
        header = (b"\xffBIOSEMI" if width == 3 else b"0       ") + fields(["MCH-0234567 F X Haagse_Harry", ""], 80)
        header += fields(["01.01.20", "10.00.00", 256 * (n + 1)], 8) + fields(["" if stamps is None else "EDF+D"], 44)
        header += fields([seconds, 1], 8) + fields([n], 4) + fields(names, 16) + b" " * 80 * n + fields(units, 8)
        header += fields(np.repeat([-32000, 32000] * 2, n), 8) + b" " * 80 * n + fields(lengths, 8) + b" " * 32 * n
        tail = b""
    path.write_bytes(header + np.hstack(parts).tobytes() + tail)
    return path


def write_brainvision(folder, x, sfreq, names=ELECTRODES, markers=()):
    np.int16(2 * x).T.tofile(folder / "eeg.eeg")
    (folder / "eeg.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\nDataFile=eeg.eeg\n"
        f"MarkerFile=eeg.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(x)}\n"
        f"SamplingInterval={1e6 / sfreq}\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        + "".join(f"Ch{index}={name},,0.5,uV\n" for index, name in enumerate(names, 1))
    )
    (folder / "eeg.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        + "".join(f"Mk{n}={text}\n" for n, text in enumerate(["New Segment,,1,1,0,20201231235950000000", *markers], 1))
    )
    return folder / "eeg.vhdr"


def write_persyst(folder, x, sfreq, names=ELECTRODES, tail=""):
    np.int16(2 * x).T.tofile(folder / "eeg.dat")
    (folder / "eeg.lay").write_text(
        f"[FileInfo]\nFile=eeg.dat\nFileType=Interleaved\nSamplingRate={sfreq}\nHeaderLength=0\nCalibration=0.5\n"
        f"WaveformCount={len(x)}\nDataType=0\n[Patient]\nSex=m\nHand=r\nBirthDate=01/02/80\nTestDate=2020.01.01\n"
        "TestTime=10:00:00\n[ChannelMap]\n" + "".join(f"{name}={n}\n" for n, name in enumerate(names, 1)) + tail
    )
    return folder / "eeg.lay"


def write_nicolet(folder, x, sfreq, names=ELECTRODES):
    np.int16(2 * x).T.tofile(folder / "eeg.data")
    (folder / "eeg.head").write_text(
        f"start_ts=2020-01-01 10:00:00.000\nnum_samples={x.shape[1]}\nsample_freq={sfreq}\nconversion_factor=0.5\n"
        f"num_channels={len(x)}\nelec_names=[{','.join(names)}]\npat_id=1\nsample_bytes=2\n"
    )
    return folder / "eeg.data"


def write_eeglab(folder, x, sfreq, names=ELECTRODES, events=(), data="eeg.fdt"):
    """`events` are (type, latency, duration). With `data=None` the samples are inside the file."""
    np.float32(x).T.tofile(folder / "eeg.fdt")
    content = {"data": data or x, "nbchan": len(x), "pnts": x.shape[1], "trials": 1, "srate": float(sfreq)}
    content["chanlocs"] = np.array([(name,) for name in names], [("labels", object)])
    content["event"] = np.array(list(events), [("type", object), ("latency", float), ("duration", float)])
    savemat(folder / "eeg.set", content, appendmat=False)
    return folder / "eeg.set"


def write_fif(folder, x, sfreq, names=ELECTRODES, notes=(), kinds="eeg", scale=1e-6, bad=()):
    raw = mne.io.RawArray(x * scale, mne.create_info(list(names), sfreq, kinds), first_samp=77, verbose="error")
    raw.info["bads"] = list(bad)
    if notes:
        raw.set_annotations(mne.Annotations(*zip(*notes, strict=True)))
    raw.save(folder / "eeg_raw.fif", fmt="double", overwrite=True, verbose="error")
    return folder / "eeg_raw.fif"


def write_neuroscan(folder, x, sfreq, names=ELECTRODES, bad=()):
    header = bytearray(b"Version 3.0".ljust(900, b"\0"))
    struct.pack_into("<H4xH", header, 370, len(x), sfreq)
    struct.pack_into("<i", header, 864, x.shape[1])
    struct.pack_into("<ifi", header, 886, 900 + 75 * len(x) + 2 * x.size, 0, 1)
    for index, name in enumerate(names):
        header += struct.pack("<10s4xB4xff32xf8xf", name.encode(), name in bad, index, index % 5, 204.8, 1)
    (folder / "eeg.cnt").write_bytes(header + np.int16(x).T.tobytes() + struct.pack("<Bii", 2, 0, 0))
    return folder / "eeg.cnt"


def write_ant(folder, x, sfreq, names=ELECTRODES, reference="CPz"):
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for name in names:
        pyeep.add_channel(channels, name, reference, "uV")
    handle = pyeep.write_cnt(str(folder / "eeg.cnt"), sfreq, channels, 0)
    pyeep.add_samples(handle, np.float64(x).T.ravel().tolist(), len(x))
    pyeep.close(handle)
    return folder / "eeg.cnt"


def write_bci2000(folder, stored, sfreq, **lists):
    """`lists` are parameters, each as the header spells it."""
    lines = ["[ State Vector Definition ]", "StimulusCode 8 0 0 0", "[ Parameter Definition ]"]
    lines += [f"Source int SamplingRate= {sfreq}Hz", *(f"Source list {k}= {v} % % // a b" for k, v in lists.items())]
    rest = "\r\n".join(["", *lines, "", ""])
    first = f"BCI2000V= 1.1 HeaderLen= {100 + len(rest)} SourceCh= {len(stored)} StatevectorLen= 2 DataFormat= int16"
    samples = np.int16([*stored, np.zeros(stored.shape[1])]).T.tobytes()
    (folder / "eeg.dat").write_bytes((first.ljust(100) + rest).encode() + samples)
    return folder / "eeg.dat"


def write_fieldtrip(folder, x, sfreq, names=ELECTRODES, variable="data", **header):
    """`header` has the cell arrays of `hdr`."""
    data = {"label": np.array(names, object), "trial": np.float64(x), "time": np.arange(x.shape[1]) / sfreq}
    data["hdr"] = {"Fs": sfreq} | {key: np.array(cells, object) for key, cells in header.items()}
    savemat(folder / "eeg.mat", {variable: data})
    return folder / "eeg.mat"


def write_table(path, x, clock, names=ELECTRODES, **options):
    frame = pl.DataFrame({**clock, **dict(zip(names, x, strict=False))}, nan_to_null=True)
    getattr(frame, f"write_{path.suffix[1:]}")(path, **options)
    return path


def _records(name):
    return lambda folder, x, sfreq, names=ELECTRODES: write_records(folder / name, x, x.shape[1] // sfreq, names)


def _table(name):
    return lambda folder, x, sfreq, names=ELECTRODES: write_table(
        folder / name, x, {"time": np.arange(x.shape[1]) / sfreq}, names
    )


FORMATS = {suffix: _records(f"eeg.{suffix}") for suffix in ("edf", "bdf", "gdf")}
FORMATS |= {suffix: _table(f"eeg.{suffix}") for suffix in ("csv", "parquet")}
FORMATS |= {
    "vhdr": write_brainvision,
    "lay": write_persyst,
    "data": write_nicolet,
    "set": write_eeglab,
    "fif": write_fif,
}

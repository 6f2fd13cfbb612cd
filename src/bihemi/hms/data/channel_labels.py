"""Give each of a file's channels a label that says what it measures, such as `Fp1-Cz`, or none if it cannot be used."""

import re
from functools import lru_cache

from bihemi.dsp.montage import depth_contacts, ear_terms, parse_channel
from bihemi.recordings.channels import Channel


def _without_running_number(name: str, names: list[str]) -> str:
    """Of two channels called Cz, MNE makes Cz-0 and Cz-1, pandas Cz and Cz.1, and polars Cz and Cz_duplicated_0."""
    found = re.fullmatch(r"(.*)(?:(-)|\.|_duplicated_)\d", name)
    if found and ({f"{found[1]}-0", f"{found[1]}-1"} if found[2] else {found[1]}) <= set(names):
        return found[1]
    return name


def _with_references(names: list[str], references: list[str]) -> list[str]:
    """Add a header's reference to each name that has none of its own."""
    references = [re.sub(r"[\W_]", "", reference) for reference in references]  # `A1+A2` must not pass for A1
    parsed = [parse_channel(name) for name in names]
    shared = {reference for reference, channel in zip(references, parsed, strict=True) if channel}
    # One reference for all matters only if it is one of the 19, and has no channel.
    if len(shared) == 1:
        electrode = parse_channel(shared.pop())
        if not electrode or electrode[0] in {channel[0] for channel in parsed if channel}:
            return names
    labels = []
    for name, reference, channel in zip(names, references, parsed, strict=True):
        terms = channel or ear_terms(name)
        labels.append(f"{name}-{reference}" if reference and terms and terms[1] == "" else name)
    return labels


@lru_cache(maxsize=32)  # thousands of files have the same header
def label_channels(channels: tuple[Channel, ...]) -> tuple[list[str], list[str]]:
    """A label for each channel, which is empty for a bad one or a depth contact; and the names of those contacts."""
    names = [channel.name for channel in channels]
    plain = [_without_running_number(name, names) for name in names]
    labels, deep = _with_references(plain, [channel.reference for channel in channels]), depth_contacts(names)
    usable = ["" if channels[pick].is_bad or pick in deep else label for pick, label in enumerate(labels)]
    return usable, [names[pick] for pick in deep]

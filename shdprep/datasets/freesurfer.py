"""The grey-matter regions among FreeSurfer's labels, which also number white matter and fluid."""

from collections.abc import Iterable, Set

# Each name with its left and its right label.
DEEP = {
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
}
# In the order of their labels, from 1001 on the left and 2001 on the right.
DESIKAN = """
    bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal fusiform
    inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal lingual
    medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis
    parstriangularis pericalcarine postcentral posteriorcingulate precentral precuneus
    rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal superiortemporal
    supramarginal frontalpole temporalpole transversetemporal insula
"""
CEREBRAL_WHITE_MATTER = {2, 41}


def desikan_regions() -> dict[int, str]:
    """The 84 grey-matter regions of aparc+aseg."""
    cortex = {
        first + offset: f"ctx-{side}-{name}"
        for side, first in (("lh", 1001), ("rh", 2001))
        for offset, name in enumerate(DESIKAN.split())
        if name != "corpuscallosum"
    }
    return _deep_regions() | cortex


def destrieux_regions() -> dict[int, str]:
    """The 164 of aparc.a2009s+aseg. The cortex goes by its numbers; 42 is the medial wall."""
    cortex = (base + number for base in (11100, 12100) for number in range(1, 76) if number != 42)
    return _deep_regions() | {index: str(index) for index in cortex}


def grey_regions(present: Set[int]) -> dict[int, str] | None:
    """The regions of an image with these labels, or None if they are not FreeSurfer's."""
    # An atlas that merely counts up to a thousand uses the numbers that FreeSurfer leaves free.
    if not present >= CEREBRAL_WHITE_MATTER or any(300 <= index < 1000 for index in present):
        return None
    for regions in (desikan_regions(), destrieux_regions()):
        if len({index // 1000 for index in present & regions.keys() if index > 1000}) == 2:
            return regions
    return None


def is_grey_only(indices: Iterable[int]) -> bool:
    """Whether these rows leave out FreeSurfer's other labels on purpose."""
    return set(indices) in (desikan_regions().keys(), destrieux_regions().keys())


def _deep_regions() -> dict[int, str]:
    return {
        index: f"{side}-{name}"
        for name, indices in DEEP.items()
        for side, index in zip(("Left", "Right"), indices, strict=True)
    }

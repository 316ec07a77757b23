"""Numbering the rows of a table that belong together, as those of one scan do."""

from collections.abc import Sequence

import numpy as np

from meshes.parallel import Array


def scans(time: Array, spots: Array) -> Array:
    """The times, with those of one scan set to their mean.

    A scan lasts under a tenth of the wait for the next, and visits once each of the `spots`,
    which are the same in all scans.
    """
    stamps, which = np.unique(time, return_inverse=True)
    gaps = np.diff(stamps)
    for wait in np.unique(gaps)[1:][np.diff(np.log(np.unique(gaps))) > np.log(10)]:
        scan = np.cumsum(np.append(0, gaps >= wait))
        length = np.bincount(scan[1:], gaps * (gaps < wait)).max() / wait
        visits = codes(scan[which], spots).max() + 1
        readings = codes(which, spots).max() + 1
        once = visits == readings and readings > 1.5 * len(np.unique(spots))
        if length < 0.002 or (length < 0.1 and once):
            means = np.bincount(scan[which], time) / np.bincount(scan[which])
            return means[scan[which]] - (means[0] if stamps[0] == 0 else 0)
    return time


def numbered(texts: Sequence[str]) -> tuple[Array, list[str]]:
    """A number for each text, and the distinct ones in the order in which they come."""
    places = {text: k for k, text in enumerate(dict.fromkeys(texts))}
    return np.fromiter(map(places.__getitem__, texts), np.int32, len(texts)), list(places)


def codes(*columns: Array) -> Array:
    """A number for each distinct row, in the order of the rows' values."""
    found = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, numbers = np.unique(column, return_inverse=True)
        found = np.unique(found * len(values) + numbers, return_inverse=True)[1]
    return found

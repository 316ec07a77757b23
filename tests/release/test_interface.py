"""The names, flags and keys of each release, which its own code listed through signatures.py."""

import json

import pytest

from tests.release.archives import HERE
from tests.release.signatures import interface


def accepts(new, old):
    """Whether every call that fitted the `old` parameters means the same with the `new`."""
    by_place = [p for p in old if p.startswith("positional")]
    added = [p for p in new if p not in old]
    return (
        new[: len(by_place)] == by_place
        and set(old) <= set(new)
        and all("=" in p or p.startswith("var_") for p in added)
    )


def test_what_counts_as_the_same_signature():
    a, b, c = "positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2"
    assert accepts([a, b, "keyword_only d=0", c], [a, b, c])
    for new in ([b, a, c], [a, b], [a, b, "keyword_only c=3"], [a, b, c, "keyword_only d"]):
        assert not accepts(new, [a, b, c])


@pytest.mark.parametrize("release", ["a324c1f", "622c94d"])
def test_signatures_flags_and_keys(release):
    old, new = json.loads((HERE / f"{release}.json").read_text()), interface()
    assert not set(old["names"]) - set(new["names"])
    for name, parameters in old["names"].items():
        assert parameters is None or accepts(new["names"][name], parameters), name
    assert set(old["flags"]) <= set(new["flags"]) and set(old["keys"]) <= set(new["keys"])
    commands = {flag.split()[0] for flag in old["flags"]}
    added = set(new["flags"]) - set(old["flags"])
    assert not [flag for flag in added if "required" in flag and flag.split()[0] in commands]

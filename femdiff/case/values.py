"""The kinds of value that a case file holds, and the base of its tables."""

import hashlib
import math
import os
import re
import tempfile
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from meshes import InputError
from meshes.errors import choices, number, positive
from meshes.parallel.libraries import cache_folder
from meshes.scans.reading import is_nibabel

from .. import units
from ..model.formulas import FUNCTIONS
from ..model.terms import VARIABLES
from ..units import Kind
from . import dates

PRIORS = "glioblastoma", "none"  # the default first


def quantity(kind: Kind) -> BeforeValidator:
    def convert(value: object, info: ValidationInfo) -> float:
        assert info.context
        return float(info.context["scale"].convert(value, kind))

    return BeforeValidator(convert)


def _moment(value: object, info: ValidationInfo, past: bool = False) -> float:
    assert info.context
    if date := dates.as_date(value):
        return dates.time_of(date, info.context["start"], info.context["scale"], past)
    return float(info.context["scale"].convert(value, units.TIME))


def _any_moment(value: object, info: ValidationInfo) -> float:
    """Before time 0 only in a case with scans, which show what was done before them."""
    assert info.context
    past = info.context["scanned"]
    elapsed = _moment(value, info, past)
    return elapsed if past else number("The value", elapsed, 0)


def _later_moment(value: object, info: ValidationInfo) -> float:
    elapsed = _moment(value, info)
    if not elapsed and (date := dates.as_date(value)):
        raise InputError(
            f"{dates.written(date)} is time 0 itself, which is time.start or else the date of the "
            "first scan. Give a later date."
        )
    return elapsed


def one_of(*known: str) -> BeforeValidator:
    return among(known)


def among(known: Collection[str]) -> BeforeValidator:
    """For a collection that may still grow."""

    def check(value: object) -> str:
        if (word := str(value).strip().casefold()) not in known:
            raise InputError(f"'{value}' is not known. {choices(word, known)}")
        return word

    return BeforeValidator(check)


def _file(value: object, info: ValidationInfo, folder: bool = False) -> Path:
    assert info.context
    if not isinstance(value, str | Path) or value == "":
        raise InputError(f"Expected a path in quotes, not {value!r}.")
    path = Path(info.context["folder"], os.path.expanduser(value))
    if not (path.is_file() or (folder and path.is_dir())):
        raise InputError(f"There is no file {path}. Paths are relative to the case file.")
    return path.resolve()


def _kept(image: Any) -> Path:
    """A nibabel image as a file in the cache, since restarts and calibrated.toml need a path."""
    import nibabel

    content = nibabel.Nifti1Image.from_image(image).to_bytes()
    path = cache_folder() / "images" / f"{hashlib.sha256(content).hexdigest()[:32]}.nii"
    if not path.exists():
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(content)
        os.replace(file.name, path)
    return path


def _scan(value: object, info: ValidationInfo) -> Path:
    if is_nibabel(value):
        value = _kept(value)
    return _file(value, info, folder=True)  # of a DICOM series


def _prior(value: object, info: ValidationInfo) -> str | Path:
    word = str(value).strip().casefold()
    if word in PRIORS:
        return word
    if not Path(word).suffix:
        raise InputError(f"'{value}' is not known. {choices(word, PRIORS)} Or give a prior.toml.")
    return _file(value, info)


def _label(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise InputError(f"Expected a whole number, or a segment's name in quotes, not {value!r}.")
    return value


def plain_number(value: object) -> float:
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    return number("The value", value)


def _is_formula(value: object, info: ValidationInfo, *kinds: Kind) -> bool:
    """Whether it is a string, but neither a number nor a quantity, however mistyped."""
    assert info.context
    if not isinstance(value, str) or (unit := units.unit_in(value)) == "":
        return False
    if unit is None:
        return True
    words = set(re.findall(r"[A-Za-z_]\w*", value))
    parameters = info.context["names"]
    parameters = parameters | info.context["fields"]
    if units.is_unit(unit, *kinds):
        for name in sorted(words & parameters):
            raise InputError(
                f"In '{value}', {name} may be a unit or the parameter. For a formula, put it all "
                "in brackets. For a quantity, rename the parameter."
            )
        return False
    like_a_unit = re.fullmatch(r",.*|(/ ?|per )?[a-z][a-z0-9^/ -]*", unit)
    return not like_a_unit or bool(parameters or words & {*VARIABLES, *FUNCTIONS, "growth", "pi"})


def _rate_or_formula(value: object, info: ValidationInfo) -> object:
    assert info.context
    if _is_formula(value, info, units.RATE):
        return value
    return number("The value", info.context["scale"].convert(value, units.RATE), 0)


def _number_or_formula(value: object, info: ValidationInfo, most: float = math.inf) -> object:
    return value if _is_formula(value, info) else number("The value", plain_number(value), 0, most)


def _diffusivity_or_formula(value: object, info: ValidationInfo) -> object:
    assert info.context
    if _is_formula(value, info, units.DIFFUSIVITY):
        return value
    return info.context["scale"].convert(value, units.DIFFUSIVITY)


def _condition(value: object, info: ValidationInfo, most: float = 1) -> object:
    assert info.context
    if not isinstance(value, dict):
        return _number_or_formula(value, info, most)
    if list(table := fold_keys(value)) != ["flux"]:
        raise InputError("A table here takes the one key 'flux', as in {flux = 0.1}.")
    flux = table["flux"]
    if not _is_formula(flux, info, units.SPEED):
        flux = info.context["scale"].convert(flux, units.SPEED)
    return {"flux": flux}


def _concentration(value: object, info: ValidationInfo) -> object:
    return _condition(value, info, math.inf)


def _any_quantity(value: object, info: ValidationInfo) -> float:
    assert info.context
    return float(info.context["scale"].convert(value, units.kind_of(value)))


def _formula(value: object) -> object:
    """A number is the simplest one."""
    return value if isinstance(value, str) else repr(number("A value without quotes", value))


Positive = AfterValidator(lambda value: positive("The value", value))
NotNegative = AfterValidator(lambda value: number("The value", value, 0))
Listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])

Number = Annotated[float, BeforeValidator(plain_number)]
Fraction = Annotated[Number, AfterValidator(lambda value: number("The value", value, 0, 1))]
Integer = Annotated[int, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]
File = Annotated[Path, BeforeValidator(_file)]
Scan = Annotated[Path, BeforeValidator(_scan)]
PriorName = Annotated[str | Path, BeforeValidator(_prior)]
Labels = Annotated[list[Annotated[int | str, BeforeValidator(_label)]], Listed]
Coordinate = Annotated[float, quantity(units.LENGTH)]
Size = Annotated[Coordinate, NotNegative]
Volume = Annotated[float, quantity(units.VOLUME), NotNegative]
Length = Annotated[Coordinate, Positive]
Point = Annotated[list[Coordinate], Field(min_length=1), Listed]
Time = Annotated[float, BeforeValidator(_moment), NotNegative]
AnyTime = Annotated[float, BeforeValidator(_any_moment)]
LaterTime = Annotated[float, BeforeValidator(_later_moment), NotNegative, Positive]
Duration = Annotated[float, quantity(units.TIME), Positive]
Rate = Annotated[float, quantity(units.RATE), NotNegative]
Formula = Annotated[str, BeforeValidator(_formula)]
RateOrFormula = Annotated[float | str, BeforeValidator(_rate_or_formula)]
NumberOrFormula = Annotated[float | str, BeforeValidator(_number_or_formula)]
Condition = Annotated[float | str | dict[str, float | str], BeforeValidator(_condition)]
Concentration = Annotated[float | str | dict[str, float | str], BeforeValidator(_concentration)]
DiffusivityOrFormula = Annotated[float | str, BeforeValidator(_diffusivity_or_formula)]
Parameter = Annotated[float, BeforeValidator(_any_quantity)]
Direction = Annotated[str, one_of("x", "y", "z", "radius")]


def fold_keys(table: dict[str, Any]) -> dict[str, Any]:
    """Keys in lower case, since the format has no two that differ by case alone."""
    folded = {str(key).strip().casefold(): value for key, value in table.items()}
    if len(folded) < len(table):
        raise InputError(f"A key is given twice among {', '.join(table)}. Keep one.")
    return folded


class Section(BaseModel):
    """A table of a case file."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        if not isinstance(table, dict):
            raise InputError(f"Expected a table with keys among: {', '.join(cls.model_fields)}.")
        table = fold_keys(table)
        for key in table:
            if key not in cls.model_fields:
                raise InputError(f"Unknown key '{key}'. {choices(key, cls.model_fields)}")
        return {key: value for key, value in table.items() if value is not None}

    def _only(self, what: str, needed: Iterable[str] = (), allowed: Iterable[str] = ()) -> None:
        """Insist on the `needed` keys, and refuse those that `what` would silently ignore."""
        for key in needed:
            if key not in self.model_fields_set:
                raise InputError(f"{what} needs the key '{key}'. Add it.")
        for key in sorted(self.model_fields_set - {*needed, *allowed}):
            raise InputError(f"The key '{key}' does not apply to {what}. Remove it.")

    def _pick(self, *keys: str) -> str | None:
        """Which one of `keys` is given."""
        given = [key for key in keys if key in self.model_fields_set]
        if len(given) > 1:
            raise InputError(f"'{given[0]}' and '{given[1]}' exclude each other. Keep one.")
        return given[0] if given else None

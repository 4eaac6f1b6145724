"""The pipeline file. Whatever can be checked without the data is checked here."""

import inspect
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, PlainSerializer, create_model, model_validator

from panelpipe import api
from panelpipe.diagnosis.diagnose import diagnose
from panelpipe.errors import InputError, redact, suggest
from panelpipe.families.registry import NAMES
from panelpipe.families.selection import check_choice, held_values
from panelpipe.inference.hypotheses import WORDS
from panelpipe.io.options import InputOptions, check_storage_options
from panelpipe.io.settings_file import Settings, check_settings, read_toml
from panelpipe.io.weights.options import WeightsOptions
from panelpipe.panel.formula import parse_formula
from panelpipe.report.display import METHODS
from panelpipe.runtime import files

VERSION = 1
DIAGNOSE = "diagnose"
SUFFIXES = {"json": ".json", "table": ".txt", "csv": ".csv", "html": ".html", "latex": ".tex"}
OTHER_WEIGHTS = ("error_weights", "spacetime_weights")
PRIVATE = ".panelpipe"
"""Within the output folder and the folder of stores, where a pipeline keeps its own notes."""


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _check_names(value: Any) -> Any:
    if not isinstance(listed := _as_list(value), list) or not all(isinstance(name, str) for name in listed):
        raise ValueError(f'Give a name or a list of names, each in quotes, as in ["a", "b"], not {value!r}.')
    return value


def _check_location(text: str) -> str:
    if not text.strip():
        raise ValueError("The path is empty.")
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError(f"The path {text!r} holds a control character. Write / for \\, or use single quotes.")
    return text


NameList = Annotated[Any, AfterValidator(_check_names)]
Choices = Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]
Location = Annotated[str, AfterValidator(_check_location), PlainSerializer(redact)]
"""No dump of the settings, and so no manifest or hash, has a URL's secrets."""


class PipelineSection(Settings):
    model_config = ConfigDict(strict=True)

    def options(self, keys: Iterable[str]) -> Any:
        """Those of these keys that the file sets."""
        return self.model_dump(include=set(keys), exclude_unset=True)


def _section_of(kinds: Mapping[str, Any]) -> Any:
    """A table with a key for each input option, so that a new option needs no change here."""
    plain = {
        key: kind if kind in (str, int, float, bool) or _is_choice(kind) else NameList for key, kind in kinds.items()
    }
    fields: dict[str, Any] = {key: (kind, None) for key, kind in plain.items()}
    return create_model("Options", __base__=PipelineSection, **fields)


def _is_choice(kind: Any) -> bool:
    return get_origin(kind) is Literal


_WEIGHTS_OPTIONS = WeightsOptions.__annotations__
_DATA_OPTIONS = {
    key: kind
    for key, kind in InputOptions.__annotations__.items()
    if key not in (*_WEIGHTS_OPTIONS, *OTHER_WEIGHTS, "storage_options")
}


class DataSection(_section_of(_DATA_OPTIONS)):  # type: ignore[misc]
    source: Location


class WeightsSection(_section_of(_WEIGHTS_OPTIONS)):  # type: ignore[misc]
    source: Location | None = None
    error_weights: Location | None = None
    spacetime_weights: Location | None = None


class WindowSection(PipelineSection):
    length: int = Field(ge=1)
    step: int = Field(default=1, ge=1)


class ModelSection(PipelineSection):
    formula: str
    family: str = DIAGNOSE
    weights: Choices | None = None
    window: WindowSection | None = None
    method: NameList = None
    conditional: bool = True
    tested: NameList = None
    estimated: NameList = None
    adjusted_for: NameList = None
    bootstrap: int | None = Field(default=None, ge=1)
    seed: int | None = Field(default=None, ge=0)
    approach: str | None = None
    fixed_effects: str | None = None
    factors: int | Literal["auto"] | None = None
    traces: str | None = None
    contextual: NameList = None
    held: dict[str, float] | None = None
    restrictions: list[dict[str, float]] | None = None

    @property
    def own(self) -> dict[str, Any]:
        """The keywords that belong to the family, with the defaults of its public function."""
        return {key: default.default for key, default in self._keywords.items()} | self.options(self._keywords)

    @property
    def columns(self) -> tuple[str, ...]:
        return api.columns_needed(parse_formula(self.formula), self.own)

    @property
    def _keywords(self) -> dict[str, inspect.Parameter]:
        function = diagnose if self.family == DIAGNOSE else getattr(api, f"{self.family.replace('-', '_')}_tests")
        return {key: one for key, one in inspect.signature(function).parameters.items() if one.kind is one.KEYWORD_ONLY}

    @model_validator(mode="after")
    def _fits_its_family(self) -> Self:
        check_choice("family", self.family, (DIAGNOSE, *NAMES))
        shared = () if self.family == DIAGNOSE else api.TestOptions.__annotations__
        for key in sorted(self.model_fields_set - {"formula", "family", "weights", "window", *shared, *self._keywords}):
            raise ValueError(f"The key {key!r} does not apply to family = {self.family!r}. Remove it or set family.")
        for key, value in self.options(self._keywords).items():
            if isinstance(value, str) and (choices := _choices(self._keywords[key].annotation)):
                check_choice(key, value, choices)
        selection = api.selection_of(dict(self))
        for method in selection.methods:
            check_choice("method", method, list(METHODS))
        for effect in (effect for hypothesis in selection.hypotheses for effect in hypothesis.effects):
            check_choice("effect", effect, list(WORDS))
        for values in (self.held, *(self.restrictions or ())):
            held_values(values, list(WORDS))
        api.columns_needed(parse_formula(self.formula), self.own)
        return self


def _choices(kind: Any) -> list[str]:
    """The words that a Literal, or an optional one, allows."""
    return [word for part in (kind, *get_args(kind)) if _is_choice(part) for word in get_args(part)]


class StoreSection(PipelineSection):
    folder: Location | None = None


class OutputSection(PipelineSection):
    folder: Location | None = None
    formats: Choices = ["table", "csv"]  # noqa: RUF012  (pydantic copies defaults)
    level: float = Field(default=0.05, gt=0, lt=1)

    @property
    def styles(self) -> list[str]:
        """JSON is always among them: later runs read it back."""
        return [style for style in SUFFIXES if style in ("json", *self.formats)]

    @model_validator(mode="after")
    def _known_formats(self) -> Self:
        for style in self.formats:
            check_choice("format", style, list(SUFFIXES))
        return self


class ClusterSection(PipelineSection):
    workers: int | None = Field(default=None, ge=1)
    scheduler: str | None = None

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        if self.workers is not None and self.scheduler is not None:
            raise ValueError("Give either workers, for a local cluster, or a scheduler's address, not both.")
        return self


class PipelineFile(PipelineSection):
    version: int = VERSION
    data: DataSection
    weights: dict[str, WeightsSection] = Field(default={"stored": WeightsSection()}, min_length=1)
    models: dict[str, ModelSection] = Field(min_length=1)
    store: StoreSection = StoreSection()
    output: OutputSection = OutputSection()
    cluster: ClusterSection = ClusterSection()
    storage_options: Annotated[Any, AfterValidator(check_storage_options)] = Field(default=None, exclude=True)

    def weights_of(self, model: ModelSection) -> list[str]:
        return list(dict.fromkeys(model.weights or self.weights))

    @model_validator(mode="before")
    @classmethod
    def _named_tables(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        for key, example in (("weights", "borders"), ("models", "growth")):
            tables = given.get(key, {})
            if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
                raise ValueError(f"Give each of the {key} a table with a name of your choice, as in [{key}.{example}].")
            for name in tables:
                if not re.fullmatch(r"\w[\w-]{0,59}", name):
                    raise ValueError(f"{name!r} will name a folder, so use up to 60 letters, digits, _ and - for it.")
            if len({name.casefold() for name in tables}) < len(tables):
                raise ValueError(f"Two of the {key} have names that differ only in case. Rename one.")
        return given

    @model_validator(mode="after")
    def _known_weights(self) -> Self:
        for name, model in self.models.items():
            for wanted in (wanted for wanted in model.weights or () if wanted not in self.weights):
                raise ValueError(f"In models.{name}: There is no [weights.{wanted}].{suggest(wanted, self.weights)}")
        return self


@dataclass(frozen=True)
class Pipeline:
    """A checked file, and where its paths lead."""

    path: str
    settings: PipelineFile
    output: str

    @classmethod
    def read(cls, path: str | os.PathLike[str], output: str | os.PathLike[str] | None = None) -> Self:
        given = read_toml(os.fspath(path))
        if isinstance(version := given.get("version"), int) and version != VERSION:
            raise InputError(f"{path} has version {version}, and this panelpipe reads version {VERSION}.")
        settings, path = check_settings(given, PipelineFile, str(path)), os.path.abspath(path)
        stem = os.path.splitext(os.path.basename(path))[0]
        folder = _beside(path, settings.output.folder or f"output/{stem}") if output is None else files.address(output)
        if files.is_remote(folder):
            raise InputError(f"Results are published to a local folder, not to {folder}. Only stores may be at a URL.")
        return cls(path, settings, folder)

    @property
    def stores(self) -> str:
        given = self.settings.store.folder
        return os.path.join(self.output, "stores") if given is None else self._address(given)

    @cached_property
    def sources(self) -> dict[str, str]:
        """The address of every input, under its key in the file."""
        locations = {"data.source": self.settings.data.source}
        for name in self.weights_in_use:
            for key in ("source", *OTHER_WEIGHTS):
                locations[f"weights.{name}.{key}"] = getattr(self.settings.weights[name], key)
        return {key: self._address(location) for key, location in locations.items() if location is not None}

    def _address(self, location: str) -> str:
        return str(files.with_options(_beside(self.path, location), self.settings.storage_options))

    @property
    def weights_in_use(self) -> list[str]:
        used = {name for model in self.settings.models.values() for name in self.settings.weights_of(model)}
        return [name for name in self.settings.weights if name in used]


def _beside(path: str, location: str) -> str:
    if not files.is_remote(location):
        location = os.path.join(os.path.dirname(path), os.path.expanduser(location))
    return files.address(location)

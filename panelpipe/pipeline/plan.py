"""Compares a pipeline and its inputs with the last published run. Nothing here writes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from panelpipe import __version__
from panelpipe.errors import InputError, redact
from panelpipe.io.store.manifest import is_store
from panelpipe.pipeline.analyses import Analysis, analyses_of
from panelpipe.pipeline.folder import PublishedRun
from panelpipe.pipeline.hashes import input_hashes
from panelpipe.pipeline.settings import Pipeline
from panelpipe.pipeline.stores import Feed, Hashes, check_apart


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Say which part of the pipeline an input error comes from."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"In {place}: {error}") from error


def check_sources(pipeline: Pipeline) -> None:
    for key, url in pipeline.sources.items():
        with blaming(key):
            check_apart(pipeline, url)


def hash_sources(pipeline: Pipeline) -> Hashes:
    by_url: dict[str, dict[str, str]] = {}
    for key, url in pipeline.sources.items():
        with blaming(key):
            by_url[url] = by_url.get(url) or input_hashes(url)
    return {key: by_url[url] for key, url in pipeline.sources.items()}


@dataclass(frozen=True)
class RunPlan:
    pipeline: Pipeline
    last: PublishedRun | None
    hashes: Hashes
    feeds: Mapping[str, Feed]

    @classmethod
    def of(cls, pipeline: Pipeline, last: PublishedRun | None) -> Self:
        hashes = hash_sources(pipeline)
        return cls(pipeline, last, hashes, {name: Feed.of(pipeline, name, hashes) for name in pipeline.weights_in_use})

    @property
    def settings(self) -> dict[str, Any]:
        """Those that bear on what is published: not where the work is done or kept, nor how the file is laid out."""
        places: Any = {"cluster": True, "store": True, "version": True, "output": {"folder"}}
        return self.pipeline.settings.model_dump(exclude=places, exclude_none=True)

    def recorded(self, weights: str) -> Mapping[str, Any]:
        """What the last run says of a store."""
        return dict(self.last.manifest["stores"].get(weights, {})) if self.last else {}

    def reasons(self) -> list[str]:
        """Why there must be a new run. None means that the last one stands."""
        if self.last is None:
            return ["first run"]
        old, reasons = self.last.manifest, []
        if changed := [key for key, now in self.hashes.items() if old["inputs"].get(key, now) != now]:
            reasons.append(f"inputs changed ({', '.join(changed)})")
        if changed := [key for key, table in self.settings.items() if old["settings"].get(key) != table]:
            reasons.append(f"settings changed ({', '.join(changed)})")
        if old["versions"]["panelpipe"] != __version__:
            reasons.append(f"panelpipe changed from {old['versions']['panelpipe']} to {__version__}")
        if not reasons and not all(feed.is_current(self.recorded(name)) for name, feed in self.feeds.items()):
            reasons.append("a store was altered or removed")
        if not self.last.is_intact():
            reasons.append("published files were altered or removed")
        return reasons

    def check(self) -> None:
        """Find now what would stop the run later."""
        for feed in self.feeds.values():
            feed.check_ours()
        columns = [column for model in self.pipeline.settings.models.values() for column in model.columns]
        with blaming("data"):
            next(iter(self.feeds.values())).check_columns(dict.fromkeys(columns))

    def pairs(self) -> list[tuple[str, str]]:
        """Each model with each of its weights."""
        settings = self.pipeline.settings
        return [(name, weights) for name, model in settings.models.items() for weights in settings.weights_of(model)]

    def analyses(self, model: str, weights: str) -> list[Analysis]:
        """The store must be up to date."""
        settings = self.pipeline.settings
        with blaming(f"models.{model}"):
            exhibits = "html" in settings.output.formats
            return list(analyses_of(model, settings.models[model], weights, self.feeds[weights], exhibits))

    def lines(self) -> list[str]:
        """The plan in words."""
        lines = [
            f"Read {key}: {redact(url)} (files: {len(self.hashes[key]):,})."
            for key, url in self.pipeline.sources.items()
        ]
        ready = {name: feed.in_place or feed.is_current(self.recorded(name)) for name, feed in self.feeds.items()}
        for name, feed in self.feeds.items():
            action = "keep" if ready[name] else "update" if is_store(feed.location) else "create"
            lines.append(f"Store {name}: {'read' if feed.in_place else action} {redact(feed.location)}.")
        for name, weights in self.pairs():
            model = self.pipeline.settings.models[name]
            window = model.window
            span = f"windows of {window.length} periods, {window.step} apart" if window else "all periods"
            work = "compute what the store's update changes" if self.recorded(weights) else "compute"
            if ready[weights]:
                reusable = [bool(self.last and self.last.result(one.key)) for one in self.analyses(name, weights)]
                work = f"compute {reusable.count(False)}, reuse {reusable.count(True)}"
            lines.append(f"Model {name} with {weights} ({model.family}, {span}): {work}.")
        return lines

"""A run: settings, and the directory that they belong to."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from ..analysis.doubts import listed
from ..assembly.capacity import require_capacity
from ..errors import InputError, RunError
from ..execution.context import Context
from ..spec.flow_rules import unstable_layers
from ..spec.gauge_keys import LayerSpec
from ..spec.learning_keys import PredictSpec
from ..spec.md_rules import tunes_itself, tuning_task
from ..spec.memory import (
    bias_samples,
    chain_bytes,
    link_field_bytes,
    link_weight_bytes,
    sample_bytes,
)
from ..spec.parts import UPDATES
from ..spec.quark_keys import EffectiveSpec
from ..spec.runfile import ONE_RUN, Assignment, format_run, override, parse_run, read_run
from ..spec.schema import BiasSpec, LatticeSpec, RunSpec
from ..spec.solver_rules import memory_advice
from ..spec.values import split_function
from ..storage.atomic import replacing, write_text
from ..storage.dynamics import Tuned, close_segment, read_tuned
from ..storage.gaugefiles.formats import read_slab
from ..storage.locks import IN_USE, SETTINGS, Locks
from ..storage.lookups import path_exists
from ..storage.rundir import TRAININGS, RunDirectory
from ..storage.scandir import ScanDirectory
from ..storage.weightsfile import read_trained
from .changes import STAGES, Change, changes_between, retrained, uses_in
from .inputs import holds_input, take_in, with_fields_from

_LAST_USED = Path(".slhmc-last-run")
_AGAIN = "repeat the command"


def _try_reading(context: Context, path: Path, shape: LatticeSpec) -> None:
    read_slab(path, shape.size, shape.colors, lambda remark: None, context.ranks)


@dataclass
class Run:
    spec: RunSpec
    directory: RunDirectory
    sources: dict[str, Path] = field(default_factory=dict)
    # The directory of the scan that it is being used as a point of.
    scan: Path | None = None

    def find_input(self, name: str) -> Path:
        """The directory's own copy; the original only for a run that has not been opened yet."""
        copy = self.directory.path / name
        path = copy if copy.exists() else self.sources.get(name, copy)
        if not holds_input(path, name):
            way_out = "restore it, or delete it and name the run file" if path == copy else _AGAIN
            raise InputError(f"{path} has changed since the run took it in; {way_out}")
        return path

    @contextmanager
    def naming_originals(self) -> Iterator[None]:
        """A mistake in a file is to be mended in the user's own, and not in the run's copy."""
        try:
            yield
        except InputError as error:
            text = str(error)
            for name, source in self.sources.items():
                if (copy := self.directory.path / name).exists() and holds_input(copy, name):
                    text = text.replace(str(copy), str(source))
            raise InputError(text) from None

    def warn_of(self, networks: Mapping[str, Sequence[LayerSpec]], context: Context) -> None:
        for warning in unstable_layers(networks, self.spec):
            context.warn_once(warning)

    def announce(
        self, context: Context, used: Mapping[str, Sequence[LayerSpec]] | None = None
    ) -> None:
        """What is wrong with the networks that are `used`, by default those of the run file.

        Also the layers' files, since a run file that names one is no longer just data.
        """
        self.warn_of(used or self.spec.networks(), context)
        say = context.reporter.message
        users: dict[str, list[str]] = {}
        for key, layers in self.spec.networks().items():
            for index, layer in enumerate(layers, 1):
                if layer.is_own:
                    users.setdefault(split_function(layer.type)[0], []).append(f"{key}.{index}")
        for index, name in enumerate(self.spec.own_observables, 1):
            users.setdefault(split_function(name)[0], []).append(f"measure.own.functions.{index}")
        if self.spec.predict and self.spec.predict.has_own_loss:
            users.setdefault(split_function(self.spec.predict.loss)[0], []).append("predict.loss")
        if self.spec.variates and self.spec.variates.has_own_operator:
            file = split_function(self.spec.variates.operator)[0]
            users.setdefault(file, []).append("variates.operator")
        for name, keys in users.items():
            path = self.sources.get(name, self.directory.path / name)
            say(f"This run executes the Python code in {path}, for {', '.join(keys)}.")

    def stored_spec(self) -> RunSpec | None:
        return read_run(self.directory.run_file) if self.directory.run_file.exists() else None

    def conflicts(self, stages: frozenset[str] = STAGES) -> list[Change]:
        """Differences from the stored settings that matter to the data of these stages."""
        stored, present = self.stored_spec(), self.directory.stages_with_data() & stages
        return (
            [c for c in changes_between(stored, self.spec, self.directory) if c.spoils & present]
            if stored
            else []
        )

    def tuned(self) -> Tuned | None:
        """The result of tuning that belongs to these settings, if there is one."""
        spec, directory = self.spec, self.directory
        if not (tunes_itself(spec) and (tuned := read_tuned(directory.tuned_file))):
            return None
        if (tuned.task, tuned.trajectories) != (tuning_task(spec), spec.thermalize.trajectories):
            return None
        changes = changes_between(stored, spec, directory) if (stored := self.stored_spec()) else []
        return None if any("thermalize" in change.spoils for change in changes) else tuned

    def with_tuning(self) -> Self:
        """Put the tuned values into `spec`, if there are any yet."""
        if tuned := self.tuned():
            self.spec = replace(self.spec, md=self.spec.md.with_keys(tuned.md.dynamics()))
        return self

    def refusal(self, change: Change) -> InputError:
        path, stages = self.directory.path, change.spoils & self.directory.stages_with_data()
        way_out = "or undo the change"
        if change.key.partition(".")[0] in (*TRAININGS, "train", "data", "loops") and not stages & {
            "thermalize"
        }:
            streams = ", ".join(sorted(stages & set(UPDATES)))
            data = f" and {'SLHMC' if streams == 'slhmc' else streams} data" * bool(streams)
            way_out = f"or `slhmc train --retrain` to set the old training{data} aside"
        return InputError(
            f"{path} holds {', '.join(sorted(stages))} data made with other settings; changing "
            f"{change} would mix them. Use --output NEW_DIR for a separate run, {way_out}"
        )

    def note_stuck_start(self, cause: str) -> RunError:
        """The note that this leaves lets the user change the settings in the same directory."""
        message = f"thermalization is stuck, so the field is not in equilibrium: {cause}"
        write_text(self.directory.stuck_note, message + "\n")
        return RunError(message)

    def stored(self, table: str) -> Any:
        """The table as its training has left it."""
        return read_trained(self.directory.trainings[table].result, table)

    def trained(self, table: str) -> Any:
        """The result of a finished training that belongs to these settings, if there is one."""
        folder = self.directory.trainings[table]
        has_result = self.spec.trains(table) or (table == "bias" and self.spec.bias)
        if not (has_result and folder.seal.exists()):
            return None
        if conflicts := self.conflicts(frozenset({folder.stage})):
            raise self.refusal(conflicts[0])
        return self.stored(table)

    def stored_weights(self) -> EffectiveSpec:
        return self.stored("effective")

    def trained_weights(self) -> EffectiveSpec | None:
        return self.trained("effective")

    def stored_bias(self) -> BiasSpec:
        return self.stored("bias")

    def trained_bias(self) -> BiasSpec | None:
        """The complete bias that belongs to these settings, if there is one yet."""
        return self.trained("bias") or (None if self.spec.trains("bias") else self.spec.bias)

    def ready(self, table: str) -> Any:
        """As trained, or as given if it has nothing to learn. Until then, None."""
        return self.trained(table) if self.spec.trains(table) else getattr(self.spec, table)

    def trained_predictor(self) -> PredictSpec | None:
        return self.ready("predict")

    def trained_networks(self) -> dict[str, tuple[LayerSpec, ...]]:
        """With the results of training, where there are any."""
        results = {table: self.trained(table) for table in self.spec.learners}
        return replace(self.spec, **{k: v for k, v in results.items() if v}).networks()

    def _prepare(self, context: Context) -> None:
        """Refuse what cannot work before anything is written."""
        spec, path = self.spec, self.directory.path
        buffer = (spec.train.buffer or 0) if spec.train and not spec.data else 0
        extras = {
            "train.buffer": buffer * sample_bytes(spec),
            "data.memory": int(spec.data.memory * 2**29) if spec.data else 0,
            "training [bias]": bias_samples(spec) * link_field_bytes(spec.lattice),
        }
        # Only the larger need is named, so that a split that is advised is enough for all.
        what, extra = max(extras.items(), key=lambda item: item[1])
        what = "this lattice.size with its layers" + f" and {what}" * bool(extra)
        what += memory_advice(spec)
        needed = chain_bytes(spec) + 2 * extra
        require_capacity(spec.lattice, needed, what, context, on_each=link_weight_bytes(spec))
        if spec.thermalize.start in self.sources and not (path / spec.thermalize.start).exists():
            context.with_all_ranks(_try_reading, self.sources[spec.thermalize.start], spec.lattice)
        if blocking := next((p for p in (path, *path.parents) if p.is_file()), None):
            raise InputError(f"{blocking} is a file, so {path} cannot be the run directory")
        if ScanDirectory(path).file.exists():
            raise InputError(f"{path} holds a scan; give this run --output NEW_DIR")
        if not self.directory.run_file.exists() and self.directory.stages_with_data():
            raise InputError(
                f"{path} has data but no run.toml; restore it, or use --output NEW_DIR"
            )

    def _copy_in(self, name: str, source: Path) -> None:
        with replacing(self.directory.path / name) as copy, source.open("rb") as original:
            shutil.copyfileobj(original, copy)
            copy.flush()
            if not holds_input(Path(copy.name), name):
                raise InputError(f"{source} changed while it was being read; {_AGAIN}")

    def _close_segments(self, old: RunSpec, changes: Sequence[Change], context: Context) -> None:
        """Before the dynamics change, each chain notes those that have made its rows."""
        moving = [change for change in changes if change.is_of_dynamics]
        if not moving and (not old.md.tune or tuning_task(old) == tuning_task(self.spec)):
            return
        for stage, stores in self.directory.chains().items():
            # A thermalization that tunes has no one setting, and lists its trials instead.
            is_tuning = stage == "thermalize" and tunes_itself(old)
            if UPDATES[stage].has_dynamics if stage in UPDATES else not is_tuning:
                for store in stores:
                    close_segment(store, old.md_for(stage) if stage in UPDATES else old.md)
        if moving and self.directory.stages_with_data():
            context.reporter.message(f"New trajectories change {listed(map(str, moving))}.")

    def _adopt(self, locks: Locks, context: Context, retrain: bool) -> None:
        directory, stored = self.directory, self.stored_spec()
        changes = changes_between(stored, self.spec, self.directory) if stored else []
        spoiled = frozenset().union(*(change.spoils for change in changes))
        weighty = [change for change in changes if change.spoils or change.is_of_dynamics]
        if retrain or weighty:
            if not locks.take(IN_USE):
                what = "retrain" if retrain else f"change {weighty[0]}"
                raise RunError(
                    f"another command is using {directory.path}, so this one cannot {what}"
                )
            locks.release(IN_USE)
        locks.take(IN_USE, shared=True, wait=True)
        is_stuck = directory.stuck_note.exists() and directory.stages_with_data() == {"thermalize"}
        if is_stuck and ("thermalize" in spoiled or any(c.key.startswith("md.") for c in weighty)):
            folder = directory.set_aside(["thermalize"])
            context.reporter.message(f"The stuck thermalization is now in {folder}")
        retrain = retrain or any(folder.stage in spoiled for folder in directory.diverged())
        uses = uses_in(directory) if retrain else {}
        tables = retrained(spoiled, [self.spec, stored or self.spec], uses)
        renewed = frozenset(spoiled & {"data"} if tables else ()).union(*(uses[t] for t in tables))
        if conflicts := self.conflicts(STAGES - renewed):
            raise self.refusal(conflicts[0])
        results = [
            "analysis",
            *(path.name for t in tables for path in directory.trainings[t].results),
        ]
        streams, trainings = sorted(renewed & set(UPDATES)), sorted(renewed - set(UPDATES))
        if tables and (folder := directory.set_aside([*streams, *results, *trainings])):
            context.reporter.message(f"The earlier training and its data are now in {folder}")
        for name, source in self.sources.items():
            if not (directory.path / name).exists():
                self._copy_in(name, source)
        if stored and changes:
            self._close_segments(Run(stored, directory).with_tuning().spec, changes, context)
        directory.discard_empty(spoiled)
        if changes or not stored:
            write_text(directory.run_file, format_run(self.spec), locked=True)
        directory.record_command(context.command, [str(change) for change in changes])

    @contextmanager
    def opened(self, context: Context, retrain: bool = False) -> Iterator[Locks]:
        """Make the directory agree with the settings, or refuse, and keep it so while in use."""
        self._prepare(context)
        locks = Locks(self.directory.path, context)
        try:
            with locks.holding(SETTINGS):
                self._adopt(locks, context, retrain)
            remember(self.scan or self.directory.path)
            self.announce(context)
            yield locks
        finally:
            locks.close()


def remember(path: Path) -> None:
    with suppress(RunError):
        write_text(_LAST_USED, f"{path}\n")


def last_used() -> Path:
    try:
        return Path(os.fsdecode(_LAST_USED.read_bytes().rstrip(b"\r\n")))
    except OSError:
        raise InputError(
            "no run has been used in this folder yet; name a run file or directory "
            "(`slhmc init` lists some to start from)"
        ) from None


def _run_from(
    read: Callable[[Callable[[], RunSpec | None]], RunSpec], base: Path, home: Path
) -> Run:
    """`read` gives the settings, and gets what gives those stored. Their paths start at `base`."""
    directory = RunDirectory(home)

    def stored() -> RunSpec | None:
        with suppress(InputError):  # That is reported if the directory is opened.
            return read_run(directory.run_file)
        return None

    spec, sources = take_in(read(stored), base)
    return Run(with_fields_from(spec, base, home, stored), directory, sources).with_tuning()


def make_run(
    document: dict[str, Any],
    output: Path,
    overrides: Sequence[Assignment] = (),
    base: Path = Path(),
) -> Run:
    """From a dictionary like a run file, which it changes."""
    for assignment in overrides:
        override(document, assignment)
    return _run_from(partial(parse_run, document), base, output)


def find_run(path: Path, output: Path | None = None, overrides: Sequence[Assignment] = ()) -> Run:
    """`path` is a run file or a run directory."""
    if not path_exists(path):
        raise InputError(f"there is no run file or run directory {path}")
    if output:
        path_exists(output)  # It refuses a name that cannot be one.
    home = RunDirectory(path if path.is_dir() else path.parent)
    if path.is_dir() or (path == home.run_file and home.command_log.exists()):
        if ScanDirectory(path).file.exists():
            raise InputError(f"{path} is a scan, {ONE_RUN}")
        if not home.run_file.exists():
            raise InputError(f"{path} is not a run directory: it has no {home.run_file.name}")
        path, default = home.run_file, home.path
    else:
        default = Path("results") / path.stem
    return _run_from(partial(read_run, path, overrides), path.parent, output or default)

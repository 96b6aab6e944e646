"""Puts the Parts that come back for one test in their order, and checks them as one pass would."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence

from cvvdp_client.cluster.messages import Answer
from cvvdp_client.errors import EngineError, InputError
from cvvdp_client.scoring.pairing import Pairing, Seen
from cvvdp_client.scoring.pool import Part
from cvvdp_client.scoring.run import OtherPictures, Run
from cvvdp_client.scoring.stream import frames_read

_CACHE = "the cache"


class Collector:
    """`names` are those of the test and the reference on the workers. `sha256` takes one, and its side."""

    def __init__(self, run: Run, names: Sequence[str], sha256: Callable[[str, int], str]) -> None:
        self._run, self._names, self._sha256 = run, names, sha256
        self._ranges, self._job = deque(run.ranges), run.job
        self._waiting: dict[int, Answer] = {}  # that have come before their turn
        self._kept = {
            part.first: Answer(_CACHE, part, seen=Seen(**state["seen"], slip=state["notes"][0]))
            for part, state in (run.chunks.load_ahead(run.job, run.ranges[0][0]) if run.chunks else ())
        }
        if run.chunks:
            run.chunks.leave_files_to_workers()
        self._begin_range()

    @property
    def is_done(self) -> bool:
        return not self._ranges or bool(self._run.outcome)

    @property
    def kept(self) -> dict[int, int | None]:
        """The start and the stop of each chunk that an earlier run finished out of turn."""
        parts = (answer.part for answer in self._kept.values() if answer.part)
        return {part.first: None if part.checksums[1] is None else part.stop for part in parts}

    def use_kept(self, starts: Iterable[int]) -> None:
        self._waiting, self._kept = {start: self._kept[start] for start in starts}, {}
        with self._run.guarded():
            self._advance()

    def _begin_range(self) -> None:
        run, (self._next, stop) = self._run, self._ranges[0]
        run.job = self._job.over(self._next, stop)
        first, _, last = frames_read(run.job)
        self._pairing: Pairing = run.pairing(first, last)
        self._last = Answer(_CACHE, run.parts[-1]) if run.reused else None

    def add(self, start: int, answer: Answer) -> None:
        if self.is_done:
            return
        with self._run.guarded():
            self._waiting[start] = answer = self._as_if_from_here(answer)
            if isinstance(answer.error, EngineError):  # a fault of the input waits, since an earlier one comes first
                raise answer.error
            if start != self._next and answer.part and answer.seen and self._run.chunks:
                seen = answer.seen._asdict()
                self._run.chunks.save_ahead(answer.part, {"notes": [seen.pop("slip")], "seen": seen})
            self._advance()

    def _as_if_from_here(self, answer: Answer) -> Answer:
        """With the names that the user gave. Nothing is taken from a worker that has scored anything else."""
        for index, (name, proof) in enumerate(zip(self._names, answer.proofs, strict=True)):
            if proof and proof != self._sha256(name, index):
                problem = f"{self._job.sides[index].name} is not the file that the client sees under that name"
                raise InputError(f"on worker {answer.worker}: {problem}")
        if answer.error:
            answer.error.args = (self._renamed(str(answer.error)),)
        if not (part := answer.part):
            return answer
        if part.calibration.identity() != self._job.calibration.identity():
            raise EngineError(f"worker {answer.worker} has scored with another calibration")
        warnings = map(self._renamed, part.warnings)
        scored = part.first, part.features, part.series, part.checksums, part.engine, part.device, tuple(warnings)
        return answer._replace(part=Part.of(self._job, *scored))

    def _renamed(self, text: str) -> str:
        for name, side in sorted(zip(self._names, self._job.sides, strict=True), key=lambda each: -len(each[0])):
            if name.endswith(f"/{(given := side.name.removeprefix('./'))}"):
                text = text.replace(name.removesuffix(given) + given.partition("%")[0], side.name.partition("%")[0])
        return text

    def _advance(self) -> None:
        run = self._run
        while self._ranges and (answer := self._waiting.pop(self._next, None)):
            part, stop = answer.part, self._ranges[0][1]
            ends_range = bool(part and (part.checksums[1] is None or part.stop == stop))
            for text in part.warnings if part else ():
                run.warn(text)
            if part and self._last:
                self._check_neighbours(self._last, answer)
            if answer.seen:
                self._pairing.replay(answer.seen, ends_range)
            if not part:
                raise answer.error or AssertionError
            run.source.coded_size = answer.coded_bytes
            run.adopt(part, None if ends_range else self._pairing.checks())
            self._next, self._last = part.stop, answer
            if ends_range:
                self._ranges.popleft()
                if self._ranges:
                    self._begin_range()

    def _check_neighbours(self, earlier: Answer, later: Answer) -> None:
        assert earlier.part and later.part
        before = dict(earlier.shared) | {earlier.part.stop: earlier.part.checksums[1]}
        for number, own in sorted([*later.shared, (later.part.first, later.part.checksums[0])]):
            if before.get(number, own) == own:
                continue
            if _CACHE in (earlier.worker, later.worker):
                raise OtherPictures(f"frame {number} is not as it was when the chunks in --cache were scored")
            raise EngineError(
                f"workers {earlier.worker} and {later.worker} decode frame {number} of {self._job.test.name} or "
                f"{self._job.ref.name} differently, so their chunks are not pooled; give them the same PyAV and files"
            )

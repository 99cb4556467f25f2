"""The online filter's GP: a stream of averaged measurements, whose hyperparameters are refitted a piece at a time.

A sample is a row [x, w, y]: the state, w = [1; u], and the model's error in every entry of ẋ. The kernel is linear in
w, so the rows with w = eⱼ pick out f and the columns of g. It ignores y, which is carried along so that
a refit can choose other outputs to learn.

A refit is a generator. Each call of the filter runs a fixed number of its pieces, so no call waits for a whole refit,
no thread is needed, and a run repeats exactly. It builds a second stream, which then takes the place of the first.
"""

import dataclasses
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from compaware_control.arrays import Array, as_array
from compaware_control.bounds import CalibratedBound
from compaware_control.identification.hyperparameters import SCORE_LIMIT, KernelModel
from compaware_control.learning import DynamicsPrior
from compaware_control.online.saving import Saved
from compaware_control.stream import calibrated
from compaware_control.system import Samples
from gpytorch_compaware import StreamingGP
from gpytorch_compaware.kernels import FrozenKernel, frozen

GAIN_ERROR = 0.25  # of each entry of g. At twice that, β σ would allow an input to have no effect at all
_FIRST_FIT = 8  # samples. Refits follow whenever their number has doubled, and at least once for each window of them
_STEPS = 12  # of a refit, for each output. Each refit goes on from the last, so it need not converge
_JITTER = 1e-6  # averaging blurs a sample, so its noise is never taken below a thousandth of the prior's deviation
_WORTH_LEARNING = 0.1  # the share of a condition's error for which an entry that no input drives is learned
_FED_AT_ONCE = 4  # samples, which a new stream takes in about the time of one piece of the fit
_BOUND = CalibratedBound(coverage=0.95, value=2.0, rate=0.05, count=400)
"""β starts at 2 and moves by small steps from the first, since the floor of `coverage` is there for sudden changes."""


class ErrorLearner(Saved):
    """What has been learned about the model's error.

    Args:
        state_dim: n.
        input_dim: m.
        rows: c, the number of conditions.
        window: The most samples kept.
        block: How many measurements are averaged into a sample.

    Attributes:
        stream: None before the first fit.
        outputs: The entries of ẋ that it learns.
        beta: One for each of those.
        refits: How many have been finished.
    """

    SAVED = ("refits", "_sum", "_summed", "_seen", "_due", "_scores", "_gains", "_gradients", "_pieces")

    def __init__(self, state_dim: int, input_dim: int, rows: int, window: int, block: int) -> None:
        self._n, self._window, self._block = state_dim, window, block
        self.stream: StreamingGP | None = None
        self.outputs, self.beta, self._bound = np.zeros(0, np.int64), np.zeros(0), _BOUND
        self._sum, self._summed = np.zeros(2 * state_dim + 1 + input_dim), 0
        self.refits, self._seen, self._due = 0, 0, _FIRST_FIT
        self._scores = np.zeros((state_dim, 2 + input_dim + state_dim))
        self._gains, self._gradients = np.zeros((state_dim, input_dim)), np.zeros((rows, state_dim))
        self._waiting: list[Array] = []  # samples that the stream has not taken
        self._late: list[Array] = []  # those that it has taken since the refit began
        self._task: dict[str, Array] | None = None  # all that the refit reads, from which it can be run again
        self._refit: Iterator[None] | None = None
        self._pieces = 0
        self._new_stream(frozen.Constant(torch.ones(1, 1, device="cpu")), 1.0)  # which loads the compiled loops

    def __len__(self) -> int:
        return len(self._waiting if self.stream is None else self.stream)

    def start_from(self, prior: DynamicsPrior, samples: Samples | None) -> None:
        """Use a prior's outputs, kernel and noise until a window of new samples has come, and learn any old ones."""
        kernel, n = prior.kernel.to("cpu", torch.float64), self._n
        parts = (kernel.drift, *kernel.inputs) if isinstance(kernel, frozen.ControlAffine) else (kernel,)
        nothing = frozen.Constant(torch.zeros(1, 1, dtype=torch.float64, device="cpu"))
        kernel = frozen.Columns(frozen.ControlAffine(nothing, parts, n), slice(n + len(parts)))
        stream, outputs = self._new_stream(kernel, prior.noise.double().cpu()), np.array(prior.outputs)
        # A row of zeros says nothing, and gives the stream its shapes.
        table = np.zeros((1, len(self._sum)))
        if samples:
            states, inputs = (
                each.to(prior.nominal.device, prior.nominal.dtype) for each in (samples.states, samples.inputs)
            )
            errors = np.zeros((len(samples), n))
            errors[:, outputs] = as_array(prior.residuals(samples)[1]).T
            table = np.c_[as_array(states), np.ones(len(samples)), as_array(inputs), errors]
        self._feed(stream, outputs, table)
        self._adopt(stream, outputs)
        self._due = self._window

    def observe(self, point: Array, error: Array, model: Array, gradient: Array) -> None:
        """Take the `n` error at a point [x, w], where the nominal [f g] and the conditions' gradients were these."""
        self._sum[: len(point)] += point
        self._sum[len(point) :] += error
        self._summed += 1
        if self._summed == self._block:
            self._waiting = [*self._waiting[1 - self._window :], self._sum / self._block]
            self._seen += 1
            self._gains += (np.square(model[:, 1:]) - self._gains) / min(self._seen, self._window)
            self._gradients += (np.abs(gradient) - self._gradients) / min(self._seen, self._window)
            self.interrupt()

    def interrupt(self) -> None:
        """Begin a new block."""
        self._sum, self._summed = np.zeros(len(self._sum)), 0

    def work(self, pieces: int, has_time: Callable[[], bool]) -> None:
        """Learn a waiting sample and run some pieces of a refit, as far as there is time. The sample counts as one."""
        for _ in range(pieces + (self._block < 3)):
            if not has_time():
                return
            if self._waiting and self.stream is not None:
                self._learn(self.stream, self._waiting.pop(0))
            elif self._task is not None:
                self._advance(self._task)
            elif self._seen >= self._due:
                self._begin_refit()
            else:
                return

    def state_dict(self) -> dict[str, Any]:
        """Return all that was learned, and the refit under way, as tensors and plain values."""
        return super().state_dict() | {
            "stream": None if self.stream is None else self.stream.state_dict(),
            "outputs": self.outputs.tolist(),
            "bound": dataclasses.asdict(self._bound),
            "waiting": [torch.from_numpy(each.copy()) for each in self._waiting],
            "late": [torch.from_numpy(each.copy()) for each in self._late],
            "task": {name: torch.from_numpy(each.copy()) for name, each in (self._task or {}).items()} or None,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take what `state_dict` returned. A prior's kernel outside the fast set must be that of this learner."""
        super().load_state_dict(state)
        stream = self.stream or self._new_stream(frozen.Constant(torch.ones(1, 1, device="cpu")), 1.0)
        self.stream, self.outputs = None, np.array(state["outputs"], np.int64)
        if state["stream"] is not None:
            self.stream = stream
            stream.load_state_dict(state["stream"])
            mean = stream.predict(torch.from_numpy(self._sum[None]))[0]
            if len(mean) != len(set(self.outputs.tolist()) & set(range(self._n))):
                raise ValueError(f"its outputs {state['outputs']} do not fit its GP")
        self._set_bound(CalibratedBound(**state["bound"]))
        self._waiting, self._late = (
            [as_array(each).reshape(self._sum.shape).copy() for each in state[name]] for name in ("waiting", "late")
        )
        self._task = state["task"] and {name: as_array(each).copy() for name, each in state["task"].items()}
        self._resume()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_refit": None}  # a generator cannot be copied

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._resume()

    def _resume(self) -> None:
        """Run the refit that was under way again, up to the piece that it had reached."""
        self._refit, pieces, self._pieces = None, self._pieces, 0
        for _ in range(pieces):
            if self._task is not None:
                self._advance(self._task)

    def _learn(self, stream: StreamingGP, sample: Array) -> None:
        """Score a sample against β σ, and then learn it."""
        row, errors = torch.from_numpy(sample[None]), torch.from_numpy(sample[self.outputs - self._n, None])
        self._set_bound(calibrated(self._bound, stream, row, errors))
        stream.update(row, errors)
        if self._task is not None:
            self._late.append(sample)

    def _feed(self, stream: StreamingGP, outputs: np.ndarray, samples: Array) -> None:
        stream.update(torch.from_numpy(samples), torch.from_numpy(samples[:, outputs - self._n].T))

    def _new_stream(self, kernel: FrozenKernel, noise: Any) -> StreamingGP:
        return StreamingGP(kernel, noise, self._window, forget="redundant", half_life=1.0)

    def _adopt(self, stream: StreamingGP, outputs: np.ndarray) -> None:
        known: dict[int, Any] = dict(zip(self.outputs.tolist(), self.beta.tolist(), strict=True))
        self.stream, self.outputs = stream, outputs
        self._set_bound(dataclasses.replace(self._bound, value=[known.get(each, _BOUND.value) for each in outputs]))

    def _set_bound(self, bound: CalibratedBound) -> None:
        self._bound, self.beta = bound, np.full(len(self.outputs), bound.value)

    def _begin_refit(self) -> None:
        samples = np.array(self._waiting) if self.stream is None else self.stream.posterior().inputs.numpy()
        self._task = {
            "samples": samples[samples[:, self._n] > 0],
            "gains": np.sqrt(self._gains),
            "gradients": self._gradients.copy(),
        }
        self._waiting, self._late, self._pieces = [], [], 0
        self._due = self._seen + min(self._seen, self._window)

    def _advance(self, task: dict[str, Array]) -> None:
        self._refit = self._refit or self._fit(**task)
        self._pieces += 1
        if next(self._refit, True):
            self._task, self._refit, self._late, self._pieces = None, None, [], 0

    def _fit(self, samples: Array, gains: Array, gradients: Array) -> Iterator[None]:
        """Choose the outputs, improve their hyperparameters, and put a new stream in place."""
        n, scores = self._n, self._scores.copy()
        states, inputs, errors = samples[:, :n], samples[:, n + 1 : -n], samples[:, -n:]
        error_sizes = np.sqrt(np.square(errors).mean(0))
        outputs, found = _worth_learning(error_sizes, gains, gradients), []
        if not len(outputs):
            return
        sizes = _input_sizes(inputs, error_sizes, gains)
        for output in outputs:
            yield
            model = KernelModel(
                states, inputs, sizes[output], errors[:, output], gains[output], 0.0, _JITTER, True, GAIN_ERROR
            )
            if len(samples) > _FIRST_FIT:
                scores[output] = yield from _descend(model, scores[output])
            found.append(model.hyperparameters(scores[output]))
        yield
        constants, deviations, lengthscales, noise = (
            torch.from_numpy(np.stack(each)) for each in zip(*found, strict=True)
        )
        stream = self._new_stream(_kernel(constants, deviations, lengthscales), noise)
        for first in range(0, len(samples), _FED_AT_ONCE):
            yield
            self._feed(stream, outputs, samples[first : first + _FED_AT_ONCE])
        for sample in self._late:  # which may grow meanwhile
            yield
            self._feed(stream, outputs, sample[None])
        self._scores, self.refits = scores, self.refits + 1
        self._adopt(stream, outputs)


def _worth_learning(errors: Array, gains: Array, gradients: Array) -> np.ndarray:
    """Return the entries of ẋ that some condition reads, and that an input drives or that err enough to matter."""
    parts = gradients * errors
    matters = (parts > _WORTH_LEARNING * parts.sum(1, keepdims=True)).any(0)
    return np.flatnonzero(matters | (gradients.any(0) & gains.any(1)))


def _input_sizes(inputs: Array, errors: Array, gains: Array) -> Array:
    """Return `n × m` sizes of the inputs, at which the prior of each entry of g is `GAIN_ERROR` of the nominal.

    An input that has hardly moved would otherwise be free to explain all errors by a gain far above the model's, and
    the filter would then act on that gain. Where the model has no gain, an input has the least of its other sizes.
    """
    needed = np.divide(errors[:, None], GAIN_ERROR * gains, out=np.full(gains.shape, np.inf), where=gains > 0)
    needed = np.where(gains > 0, needed, np.nan_to_num(needed.min(0), posinf=0.0))
    return np.maximum(np.sqrt(np.square(inputs).mean(0)), needed)


def _descend(model: KernelModel, scores: Array) -> Generator[None, None, Array]:
    """Return the best scores on a few steps of resilient backpropagation (Rprop), which needs no line search."""
    steps, signs, least, best = np.full(model.size, 0.3), np.zeros(model.size), np.inf, scores
    for _ in range(_STEPS):
        yield
        try:
            loss, gradient = yield from model.loss(scores)
        except np.linalg.LinAlgError:
            break
        if loss < least:
            least, best = loss, scores
        signs, earlier = np.sign(gradient), signs
        steps *= np.where(signs * earlier < 0, 0.5, 1.2)  # Rprop's usual factors
        scores = np.clip(scores - steps * signs, -SCORE_LIMIT, SCORE_LIMIT)
    return best


def _kernel(constants: torch.Tensor, deviations: torch.Tensor, lengthscales: torch.Tensor) -> FrozenKernel:
    """Return the kernel of `KernelModel`s with shared lengthscales, on rows [x, w, y]."""
    n = lengthscales.shape[-1]
    weights = slice(n, n + constants.shape[-1])
    fixed, varying = (frozen.Columns(frozen.Linear(each[:, None] ** 2), weights) for each in (constants, deviations))
    return frozen.Sum(
        (fixed, frozen.Product((varying, frozen.Columns(frozen.Stationary(2.5, lengthscales**-2), slice(n)))))
    )

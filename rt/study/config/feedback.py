"""The settings of feedback signals, sham feedback and outlets."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, ValidationInfo, model_validator

from rt.study.config.fields import File, Name, OneOrMore, Section, retyped, to_absolute
from rt.study.config.kinds import KINDS, RECORDED
from rt.study.config.network import ANYONE, Address, AllowList, check_guarded, host_and_port
from rt.study.config.regions import RegionSettings, Roi, Within

_LISTENING_PORTS = {"pyneal": 5556, "murfi": 15001, "tbv": 55555, "fieldtrip": 1972}
_USUAL_PORTS = _LISTENING_PORTS | {"opennft": 1234, "pyopennft": 1234, "afni": 53214}
_KEYS_OF_ONE = {"send_condition": "opennft", "folder": "tbv", "beta_as_double": "tbv"}


def _plugin_name(text: Any, info: ValidationInfo) -> str:
    source, _, name = str(text).strip().rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f'"{text}" must read like "my_signal.py:MySignal"')
    if source.endswith(".py"):
        source = str(to_absolute(retyped(source, like=text), info))
    return f"{source}:{name}"


def _as_classes(value: Any) -> Any:
    """In a list, each condition is a class."""
    names = [value] if isinstance(value, str) else value
    return {str(name): name for name in names} if isinstance(names, list | tuple) else value


def _scale(value: Any) -> Any:
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    if not is_pair and value not in ("none", "adaptive"):
        raise ValueError('write "none", "adaptive", or the values for 0 and 1, as in [0, 2]')
    return value


Regressed = Annotated[tuple[Literal["global", "white", "csf", "physio"], ...], OneOrMore]


class TrialSettings(Section):
    """A trial is fitted from `baseline_s` before its onset to `wait_s` after its end."""

    conditions: Annotated[tuple[Name, ...], OneOrMore] = ()
    wait_s: float = Field(default=8.0, ge=0, le=30)
    baseline_s: float = Field(default=40.0, ge=4, le=600)

    @property
    def span_s(self) -> tuple[float, float]:
        """What a decoder of trials must be used with, as it was trained."""
        return self.baseline_s, self.wait_s


class TrainingSettings(Section):
    """A decoder that is trained on earlier runs of the session, as `rtfmri train` would.

    `trials`, `regress` and `despike` follow its signal.
    """

    from_run: Annotated[tuple[Name, ...], OneOrMore] = Field(min_length=1)
    classes: Annotated[
        dict[Name, Annotated[tuple[Name, ...], OneOrMore]], BeforeValidator(_as_classes)
    ] = Field(default_factory=dict)
    voxels: int = Field(default=500, ge=1)
    within: Within | None = None
    delay_s: float = Field(default=6.0, ge=0, le=30)
    trials: bool = False
    regress: Regressed = ()
    despike: bool = False


def _as_decoder(value: Any, info: ValidationInfo) -> Any:
    return value if isinstance(value, dict | TrainingSettings) else to_absolute(value, info)


class FeedbackSettings(Section):
    name: Name
    kind: Literal[tuple(KINDS)] = "percent_change"  # type: ignore[valid-type]
    roi: Roi | None = None
    minus: Roi | None = None
    rois: tuple[Roi, ...] = Field(default=(), max_length=16)
    window_volumes: int = Field(default=20, ge=4, le=1000)
    window_s: float = Field(default=120.0, ge=20, le=3600)
    pattern: File | None = None
    decoder: Annotated[Path | TrainingSettings, BeforeValidator(_as_decoder)] | None = None
    target: Name | None = None
    intercept: float = 0.0
    log_odds: bool = False
    plugin: Annotated[str, BeforeValidator(_plugin_name)] | None = None
    options: dict[str, JsonValue] = Field(default_factory=dict)
    timeout_ms: float = Field(default=250, ge=1, le=10_000)
    file: File | None = None

    baseline: Annotated[tuple[Name, ...], OneOrMore] = ()
    baseline_blocks: int = Field(default=1, ge=1, le=1000)
    delay_s: float = Field(default=6.0, ge=0, le=30)

    detrend: bool | None = None
    regress: Regressed = ()
    despike: bool = False
    smooth_volumes: int = Field(default=1, ge=1, le=1000)
    scale: Annotated[tuple[float, float] | Literal["none", "adaptive"], BeforeValidator(_scale)] = (
        "none"
    )
    delivery: Literal["continuous", "block", "trial"] = "continuous"
    hold_fd_mm: float | None = Field(default=None, gt=0)
    trigger_above: float | None = None
    trigger_below: float | None = None
    refractory_s: float = Field(default=10.0, ge=0)

    @property
    def trigger_name(self) -> str | None:
        has_trigger = self.trigger_above is not None or self.trigger_below is not None
        return f"{self.name}_trigger" if has_trigger else None

    @property
    def regions(self) -> list[RegionSettings]:
        return list(filter(None, (self.roi, self.minus, *self.rois)))

    @property
    def is_plain_mean(self) -> bool:
        """Whether each value that is sent is one region's mean intensity."""
        is_unshaped = self.scale == "none" and self.delivery == "continuous"
        return self.kind == "mean" and not self.minus and is_unshaped

    @property
    def is_denoised(self) -> bool:
        """Whether its drift and noise are removed volume by volume, other than for a decoder."""
        if self.delivery == "trial" and self.pattern:
            return False
        return KINDS[self.kind].is_denoised if self.detrend is None else self.detrend

    @property
    def columns(self) -> list[str]:
        return [self.name, *filter(None, [self.trigger_name])]

    @property
    def usual_range(self) -> tuple[float, float] | None:
        """The values that a display should span, if the signal has any."""
        own = None if self.log_odds else KINDS[self.kind].usual_range
        return own if self.scale == "none" else (0.0, 1.0)

    @model_validator(mode="after")
    def _suits_the_kind(self) -> Self:
        own = KINDS[self.kind].keys.split()
        for key in sorted({key for kind in KINDS.values() for key in kind.keys.split()} - set(own)):
            default = type(self).model_fields[key].get_default(call_default_factory=True)
            if getattr(self, key) != default:
                raise ValueError(f'{key} does not apply to kind = "{self.kind}"')
        if self.regress and self.kind == RECORDED:
            raise ValueError(f'regress does not apply to kind = "{RECORDED}"')
        if not getattr(self, own[0]):
            raise ValueError(f'kind = "{self.kind}" needs {own[0]}')
        if self.kind == "connectivity" and not 2 <= len(self.rois) <= self.window_volumes - 2:
            raise ValueError("connectivity needs two or more rois, and two more window_volumes")
        if self.kind == "coupling" and len(self.rois) != 2:
            raise ValueError("coupling needs two rois: the source, and then the target")
        if isinstance(self.scale, tuple) and self.scale[0] == self.scale[1]:
            raise ValueError("the two ends of scale must differ")
        return self

    @model_validator(mode="after")
    def _suits_trials(self) -> Self:
        if self.delivery != "trial":
            return self
        if not KINDS[self.kind].has_trials:
            raise ValueError(f'delivery = "trial" does not apply to kind = "{self.kind}"')
        for key in ("baseline", "baseline_blocks", "delay_s", "smooth_volumes"):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'{key} does not apply to delivery = "trial". See [trials]')
        return self

    @model_validator(mode="after")
    def _trained_as_it_is_used(self) -> Self:
        if isinstance(recipe := self.decoder, TrainingSettings):
            own = {
                "trials": self.delivery == "trial",
                "regress": self.regress,
                "despike": self.despike,
            }
            changes = {key: value for key, value in own.items() if getattr(recipe, key) != value}
            if typed := [key for key in changes if getattr(recipe, key)]:
                key = 'delivery = "trial"' if typed[0] == "trials" else typed[0]
                raise ValueError(f"decoder.{typed[0]} follows the signal. Set {key} there")
            self.__dict__["decoder"] = recipe.model_copy(update=changes)
        return self


class ShamSettings(Section):
    run: File | None = None
    assignments: File | None = None
    participant: Annotated[Name, BeforeValidator(str)] | None = None
    blind: bool = False
    triggers: Literal["sent", "donor"] = "sent"

    @property
    def is_used(self) -> bool:
        return bool(self.run or self.assignments or self.blind)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.run and self.assignments:
            raise ValueError("run and assignments both choose the donor. Keep one")
        if self.participant and not self.assignments:
            raise ValueError("assignments and participant go together")
        return self


class OutletSettings(Section):
    protocol: Literal["pyneal", "opennft", "pyopennft", "afni", "murfi", "lsl", "tbv", "fieldtrip"]
    address: Address | None = None
    signals: Annotated[tuple[Name, ...], OneOrMore] = ()
    allow: AllowList = ()
    send_condition: bool = False
    stream_name: Name = "rtfmri"
    count_discarded: bool | None = None  # they are counted unless it is false
    folder: File | None = None
    beta_as_double: bool = False

    @property
    def listens(self) -> bool:
        """Whether the task script connects to it."""
        return self.protocol in _LISTENING_PORTS

    @property
    def endpoint(self) -> tuple[str, int]:
        return host_and_port(self.address or f"127.0.0.1:{_USUAL_PORTS[self.protocol]}")

    @model_validator(mode="after")
    def _suits_the_protocol(self) -> Self:
        if self.listens:
            check_guarded(self.address, self.allow)
        elif self.protocol == "lsl":
            if self.address or self.allow != (ANYONE,):
                raise ValueError(
                    "Lab Streaming Layer has no address, and answers the whole network. "
                    f'Accept that with allow = "{ANYONE}"'
                )
        elif self.allow or self.endpoint[0] == "0.0.0.0" or not self.endpoint[1]:
            raise ValueError(f"{self.protocol} only sends: give the receiver's address, no allow")
        if self.protocol.endswith("opennft") and len(self.signals) > 1:
            raise ValueError(f"{self.protocol} carries one signal. Give each an outlet")
        for key, protocol in _KEYS_OF_ONE.items():
            if getattr(self, key) and self.protocol != protocol:
                raise ValueError(f'{key} needs protocol = "{protocol}"')
        if self.protocol == "tbv" and not re.fullmatch(r"\w{1,99}", self.stream_name, re.ASCII):
            raise ValueError("stream_name is TBV's project, which takes letters, digits and _")
        return self

"""All the sections together, and the rules between them. docs/settings.md explains them."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from rt.core.limits import (
    MAX_LISTED_RUNS,
    MAX_SIGNALS,
)
from rt.core.result import TRIAL_COLUMNS
from rt.study.config.anatomy import AnatomySettings
from rt.study.config.editions import RulesSettings, sections_in_edition
from rt.study.config.feedback import (
    FeedbackSettings,
    OutletSettings,
    ShamSettings,
    TrainingSettings,
    TrialSettings,
)
from rt.study.config.fields import File, Name, OneOrMore, Section, UnknownKeyError, folded
from rt.study.config.images import InputSettings, PreprocessSettings
from rt.study.config.judging import GoalSettings, InferenceSettings, QualitySettings
from rt.study.config.merging import same_key
from rt.study.config.model import ModelSettings
from rt.study.config.network import Address, is_loopback
from rt.study.config.regions import ConnectivitySettings, RegionSettings
from rt.study.config.session import RunSettings, SessionSettings
from rt.study.config.signal import PhysioSettings
from rt.study.userfiles.text import suggestion


class StreamSettings(Section):
    publish: Address = "tcp://127.0.0.1:5570"
    control: Address = "tcp://127.0.0.1:5571"
    keys: File | None = None
    open: bool = False

    @model_validator(mode="after")
    def _not_open_by_accident(self) -> Self:
        for address in (self.publish, self.control):
            if not (is_loopback(address) or self.keys or self.open):
                raise ValueError(
                    f"{address} can be reached from other machines. Set keys (see rtfmri keys), "
                    "or open = true to let anyone read the results and send events"
                )
        return self


class OutputSettings(Section):
    save_preprocessed: bool = False
    report: bool = True


_PLAIN: dict[str, Any] = {"drift": "none", "confounds": [], "noise": "ols", "slice_timing": "off"}
# What a method means when the settings leave it open: the textbook test, and no second smoothing.
METHOD_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "cca": {"preprocess": {"smooth_fwhm": 0.0}},
    "subtraction": {"model": _PLAIN | {"hrf": "boxcar"}},
    "ttest": {"model": _PLAIN | {"hrf": "boxcar"}},
    "serial_t": {"model": _PLAIN | {"hrf": "fir"}},
    "anova": {"model": _PLAIN},
}


class Settings(Section):
    input: InputSettings = InputSettings()
    preprocess: PreprocessSettings = PreprocessSettings()
    physio: PhysioSettings = PhysioSettings()
    model: ModelSettings = ModelSettings()
    contrasts: dict[Name, str] = Field(default_factory=dict)
    inference: InferenceSettings = InferenceSettings()
    goal: GoalSettings | None = None
    anatomy: AnatomySettings = AnatomySettings()
    quality: QualitySettings = QualitySettings()
    feedback: Annotated[tuple[FeedbackSettings, ...], OneOrMore] = Field((), max_length=MAX_SIGNALS)
    trials: TrialSettings = TrialSettings()
    connectivity: ConnectivitySettings = ConnectivitySettings()
    sham: ShamSettings = ShamSettings()
    outlet: Annotated[tuple[OutletSettings, ...], OneOrMore] = Field((), max_length=MAX_SIGNALS)
    stream: StreamSettings = StreamSettings()
    output: OutputSettings = OutputSettings()
    rules: RulesSettings = RulesSettings()
    session: SessionSettings = SessionSettings()
    run: Annotated[tuple[RunSettings, ...], OneOrMore] = Field((), max_length=MAX_LISTED_RUNS)

    @property
    def regions(self) -> list[RegionSettings]:
        regions = [region for signal in self.feedback for region in signal.regions]
        regions += filter(None, [self.inference.region, self.goal.region if self.goal else None])
        return [*regions, *self.inference.regions.values(), *self.connectivity.regions.values()]

    @property
    def recipes(self) -> list[RegionSettings | TrainingSettings]:
        """The regions and decoders that are to be made from earlier runs."""
        decoders = [s.decoder for s in self.feedback if isinstance(s.decoder, TrainingSettings)]
        return [*(region for region in self.regions if region.from_run), *decoders]

    @property
    def needs_anatomy(self) -> bool:
        return (
            any(getattr(self.anatomy, name) for name in ("t1", "mni", "fit", "atlas"))
            or any(region.needs_anatomy for region in self.regions)
            or bool(self.session.laterality)
            or bool({"white", "csf"} & set(self.model.confounds))
            or any({"white", "csf"} & set(signal.regress) for signal in self.feedback)
        )

    @property
    def shows_evidence(self) -> bool:
        return self.inference.method == "sequential" or bool(self.inference.regions)

    @property
    def is_calibrated(self) -> bool:
        """Whether made-up designs are tried on the run, for a threshold or for e-values."""
        has_evidence = self.shows_evidence or self.goal is not None
        is_tempered = has_evidence and self.inference.sequential_noise == "calibrated"
        return is_tempered or self.inference.method == "calibrated"

    @property
    def feedback_columns(self) -> list[str]:
        return [column for signal in self.feedback for column in signal.columns]

    @property
    def trial_columns(self) -> list[str]:
        """Those of `feedback_columns` that have a value for each trial."""
        return [c for signal in self.feedback if signal.delivery == "trial" for c in signal.columns]

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_method(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        sections = folded(given)
        model = _explicit(sections.get("model"))
        method = str(model.get(same_key(model, "method"))).strip().casefold()
        for name, defaults in METHOD_DEFAULTS.get(method, {}).items():
            if isinstance(sections.get(name, {}), dict | Section):
                own = _explicit(sections.get(name))
                sections[name] = {same_key(own, k): v for k, v in defaults.items()} | own
        return sections

    @model_validator(mode="before")
    @classmethod
    def _edition_in_its_section(cls, given: Any) -> Any:
        if isinstance(given, dict) and "edition" in folded(given):
            raise UnknownKeyError("edition", 'Did you mean "rules.edition"?')
        return given

    @model_validator(mode="after")
    def _defaults_of_the_edition(self) -> Self:
        self.__dict__.update(sections_in_edition(self, self.rules))
        return self

    @model_validator(mode="after")
    def _inference_that_it_can_use(self) -> Self:
        """A tracking model's memory is often too short ever to be calibrated."""
        model, inference = self.model, self.inference
        is_restricted = model.method == "cca" and not model.is_regularised
        if "method" not in inference.model_fields_set and (model.memory_volumes or is_restricted):
            self.__dict__["inference"] = inference.model_copy(update={"method": "fdr"})
        elif inference.method == "calibrated" and is_restricted:
            raise ValueError('inference.method = "calibrated" needs cca_weights = "regularised"')
        return self

    @model_validator(mode="after")
    def _displacement_has_motion(self) -> Self:
        if self.model.censor_fd_mm is not None and not self.preprocess.motion:
            raise ValueError("model.censor_fd_mm needs preprocess.motion = true")
        if any(signal.hold_fd_mm for signal in self.feedback) and not self.preprocess.motion:
            raise ValueError("hold_fd_mm needs preprocess.motion = true")
        return self

    @property
    def needs_t2_star(self) -> bool:
        """Whether a feedback signal is of T2*."""
        return any(signal.kind == "t2star" for signal in self.feedback)

    @model_validator(mode="after")
    def _t2_star_has_echoes(self) -> Self:
        if self.needs_t2_star and not self.run:
            if not self.input.gathers_echoes:
                needed = 'input.echo = "combine" and input.echo_weights = "steady"'
                raise ValueError(f'kind = "t2star" is fitted to every echo, so needs {needed}')
            if len(self.input.echo_times_s or ()) == 1:
                raise ValueError('kind = "t2star" needs two echoes, and input.echo_times_s has one')
        return self

    @model_validator(mode="after")
    def _physio_has_a_source(self) -> Self:
        is_wanted = any("physio" in signal.regress for signal in self.feedback)
        if is_wanted and not self.physio.is_used and not self.run:
            raise ValueError('regress = "physio" needs physio.file, physio.lsl or physio.socket')
        return self

    @model_validator(mode="after")
    def _evidence_is_valid(self) -> Self:
        model = self.model
        is_plain = (
            model.window_volumes is None and model.forgetting == 1 and model.noise != "smooth"
        )
        if (self.shows_evidence or self.goal) and (model.method == "cca" or not is_plain):
            raise ValueError(
                "sequential inference, inference.regions and a goal need e-values, which do not "
                'hold with CCA, tracking or noise = "smooth"'
            )
        return self

    @model_validator(mode="after")
    def _feedback_names_agree(self) -> Self:
        columns, taken = self.feedback_columns, {"index", "foundresults"}
        for name in columns:
            if name.casefold() in taken or (name in TRIAL_COLUMNS and name in self.trial_columns):
                raise ValueError(f'the feedback name "{name}" is taken. Choose another')
            taken.add(name.casefold())
        if not self.run:  # else they are checked against the signals of all runs
            self.check_signals(columns)
        return self

    def check_signals(self, columns: list[str]) -> None:
        """Raise ValueError if the sham or an outlet needs other signals than these."""
        if self.sham.is_used and not columns:
            raise ValueError("[sham] needs a [[feedback]] signal")
        for outlet in self.outlet:
            if not columns and outlet.protocol not in ("afni", "tbv"):
                raise ValueError(f"the {outlet.protocol} outlet needs a [[feedback]] signal")
            if unknown := [name for name in outlet.signals if name not in columns]:
                hint = suggestion(unknown[0], columns).rstrip(".")
                raise ValueError(f'an outlet names the unknown signal "{unknown[0]}". {hint}')


def _explicit(section: Any) -> dict[str, Any]:
    if isinstance(section, Section):
        return section.model_dump(exclude_unset=True)
    return {str(k): v for k, v in section.items()} if isinstance(section, dict) else {}

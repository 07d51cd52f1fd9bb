"""Where an app's arrays do not suit the codec, judged by the headers, and which argument helps."""

from __future__ import annotations

import math

from oacfl.channel.ledger import Ledger
from oacfl.codec import arrays, exact
from oacfl.codec.arrays import Arrays
from oacfl.codec.census import Census
from oacfl.codec.diagnosis import name_arrays
from oacfl.codec.plan import Plan
from oacfl.codec.planner import Planner
from oacfl.codec.state import WARM_UP
from oacfl.codec.traits import Trait
from oacfl.schemes.registry import sends_constellation

_SAY = "Give OverTheAir returns='model' or returns='update'"
_GROWTH = 8  # of a sketch's range; the residuals of a healthy run about double it
# Decoding errors of this share leave SCAFFOLD about as far from its optimum. Only the first rounds
# count: later the ranges are narrower, and the aggregate of a converged run is no measure.
_SUMMED_NOISE, _EARLY = 0.05, 5


def check_references(planner: Planner, plan: Plan, census: Census, model: Arrays) -> list[str]:
    """Raise ValueError if the result rests on a doubtful guess; a lesser doubt is a warning."""
    settings, state, name = planner.settings, planner.state, planner.settings.aggregator.name
    if settings.returns or state.settled or (plan.rule.shift_equivariant and not plan.compression):
        return []
    if not census.having(Trait.DOUBTFUL):
        # Against a model of zeros, both readings are the same.
        state.settled = not all(map(arrays.is_zero, model.values()))
        are_updates = state.settled and not any(spec.reference for spec in census.layout)
        if are_updates and settings.replaces_model and plan.rule.keep_signs:
            return [
                "the replies look like updates: their signs become the next model, since the "
                f"strategy does not add them to it. {_SAY}"
            ]
        return []
    doubt = "the replies may be trained models or updates"
    if settings.replaces_model and (plan.rule.keep_signs or planner.rule.shift_equivariant):
        return []  # they are taken for models, and the result of updates would be no model
    if settings.replaces_model or (planner.rule.shift_equivariant and not plan.compression):
        return [f"{doubt}: they are taken for models, and the results depend on that. {_SAY}"]
    subject = f"compressed {name}" if planner.rule.shift_equivariant else name
    raise ValueError(f"{doubt}, and the {subject} depends on which they are. {_SAY}")


def on_running_sums(
    planner: Planner, plan: Plan, census: Census, noise: float, ledger: Ledger
) -> list[str]:
    """Why errors will stay in the running sums, if they will.

    Args:
        noise: The decoding errors in those arrays, as a share of their aggregate.
    """
    settings = planner.settings
    moving = {spec.name: spec for spec in census.moving(settings.aggregator, monitored=False)}
    if not (sums := moving.keys() & planner.state.running_sums):
        return []
    if sketched := {name for name in sums if planner.basis_of(moving[name])}:
        return [
            f"compression delays and drops part of each update: running sums, such as control "
            f"variates or moments, do not recover from that, and there seem to be some in "
            f"{name_arrays(sketched)}. {settings.without_compression.capitalize()}"
        ]
    if not planner.rule.linear:
        cause = f"the {settings.aggregator.name} cannot make up for what rounding lost"
    elif not sends_constellation(settings.scheme):
        cause = f"the decoding errors of the scheme {settings.scheme.name} cannot be screened out"
    elif plan.error_feedback is False:
        cause = "error feedback is off"
    elif min(ledger.participation.values(), default=1) < 1:
        cause = "clients cannot tell which of their values were not heard"
    elif noise > _SUMMED_NOISE and plan.serial <= _EARLY:
        cause = f"decoding errors are about {min(noise, 1):.0%} of the aggregate"
    else:
        return []
    return [
        f"errors pile up in running sums, such as control variates: there seem to be some in "
        f"{name_arrays(sums)}, and {cause}. Give OverTheAir {_exact_for(sums, planner, census)}"
    ]


def on_arrays(planner: Planner, census: Census) -> list[str]:
    settings, state, found = planner.settings, planner.state, []
    if settings.wired:
        return []
    moving = {spec.name: spec for spec in census.moving(settings.aggregator, monitored=False)}
    early = state.ranges.early if state.sketched >= 2 * WARM_UP else {}
    streams = (s for spec in moving.values() if early for s in planner.streams_of(spec))
    if grown := {s.array for s in streams if s.limit > _GROWTH * early.get(s.name, math.inf)}:
        found.append(
            f"updates grow under compression: those of {name_arrays(grown)} are over {_GROWTH} "
            "times their early size. What a sketch misses comes late, which long local steps and "
            "running sums do not survive. Unless clients attack or the learning rate is too high, "
            f"{settings.without_compression}"
        )
    if replaced := moving.keys() & census.having(Trait.REPLACED):
        found.append(
            f"compression loses most of an array that is replaced: {name_arrays(replaced)} came "
            f"back unrelated to what was sent. Give OverTheAir "
            f"{_exact_for(replaced, planner, census)}"
        )
    if uneven := moving.keys() & census.having(Trait.UNEVEN):
        # An optimiser divides one moment by the other, so neither may be noise.
        sums = moving.keys() & state.running_sums
        wanted = uneven | sums if uneven & sums else uneven
        give = "Give" if planner.number == 1 else "Unless training has diverged, give"
        found.append(
            f"one range cannot serve every entry: in {name_arrays(uneven)}, many are far smaller "
            f"than a step of the quantiser, and arrive as noise or as zero. {give} OverTheAir "
            f"{_exact_for(wanted, planner, census)}"
        )
    before = {(spec.name, spec.shape) for spec in state.layout}
    unnamed = [name for name in census.exact if not exact.matches(name, settings.exact)]
    if again := [name for name in unnamed if (name, census.spec(name).shape) in before]:
        has_models = settings.returns or any(spec.reference for spec in census.layout)
        remedy = "Send" if has_models else "If they are updates, set returns='update'. If not, send"
        found.append(
            f"arrays that the server does not send are not aggregated in the air: each client "
            f"uploads {name_arrays(again)} in every round. {remedy} them with the model, or name "
            "them in exact"
        )
    if idle := [p for p in settings.exact if not any(exact.matches(n, [p]) for n in census.exact)]:
        found.append(
            f"exact={idle} has no effect: it matches none of the arrays, which are "
            f"{name_arrays(census.index)}"
        )
    return found


def _exact_for(names: set[str], planner: Planner, census: Census) -> str:
    """The argument that makes these arrays exact, and keeps those that it names already."""
    named = {name for name in census.exact if exact.matches(name, planner.settings.exact)}
    return f"exact={exact.patterns_for(names | named, census.index)}"

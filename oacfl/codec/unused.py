"""Settings and safeguards that had no effect in a round."""

from oacfl.codec.report import RoundReport
from oacfl.codec.rules import rule_for
from oacfl.codec.settings import Settings
from oacfl.schemes.registry import is_generic


def without_effect(settings: Settings, report: RoundReport) -> list[str]:
    rule, found = rule_for(settings.aggregator), list[str]()
    if settings.wired:
        return found
    if settings.error_feedback and rule.keep_signs:
        found.append(
            "error_feedback has no effect under majority: only signs count, so rounding loses "
            "nothing that could be fed back. Drop the option"
        )
    is_robust = rule.ignores_outliers
    if is_robust and not settings.receiver.guards(settings.scheme):
        remedy = "the scheme generic or simplex"
        remedy = "one digit, or two on I and Q" if is_generic(settings.scheme) else remedy
        found.append(
            f"the guard against loud clients has no effect under {settings.scheme.name}: its "
            f"receiver cannot tell power from votes, so a loud minority can take over the "
            f"{settings.aggregator.name}. Where that matters, use {remedy}"
        )
    elif is_robust and not settings.scheme.coherent:
        found.append(
            f"a minority can take over the {settings.aggregator.name} under "
            f"{settings.scheme.name}: its counts are too noisy to outvote attackers who agree. "
            "Where that matters, use the scheme generic or simplex"
        )
    is_chosen = settings.budget and settings.budget.sets_ranks
    if settings.compression and not is_chosen and report.results and not report.basis_bytes:
        found.append(
            f"{settings.compression.name} has no effect: no array that changed is a matrix large "
            "enough to gain from it. Lower the rank, or drop the option"
        )
    return found

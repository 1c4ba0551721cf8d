from studyrunner.plugin import FAlpha, Policy, Sample, register


@register("none")
class NoPolicies(FAlpha):
    """No policies: effects at fixed values of α only."""

    def policies(self, sample: Sample) -> list[Policy]:
        return []

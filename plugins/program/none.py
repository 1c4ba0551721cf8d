from studyrunner.plugin import Array, Program, Uptake, register, require


@register("none")
class NoProgram(Program):
    """No programme: only the allocation's values of α."""

    values: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        require(
            not self.values,
            "values needs a programme, and none is chosen. Choose one, such as program=odds_multiplier.",
        )

    def chances(self, uptake: Uptake, value: float, pooled: Array) -> Array:
        return uptake.chances()

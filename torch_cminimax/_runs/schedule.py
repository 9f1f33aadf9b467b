"""How a stream's rows are cut into stages."""


class Schedule:
    samples_per_stage: int
    first_stage_samples: int | None
    stages: int | None
    extra_stages: int

    def rows_in(self, stages: int) -> int:
        first = self.first_stage_samples or self.samples_per_stage
        return first + (stages - 1) * self.samples_per_stage if stages else 0

    def full_stages(self, rows: int) -> int:
        return max(0, 1 + (rows - self.rows_in(1)) // self.samples_per_stage)

    def stages_with(self, rows: int) -> int:
        """The stages that these rows fill, a short last one included."""
        return self.full_stages(rows - 1) + 1

    def stages_for(self, rows: int) -> int:
        """Those and the extra ones, as far as ``--stages`` goes."""
        stages = self.stages_with(rows) + self.extra_stages
        return min(stages, self.stages or stages)

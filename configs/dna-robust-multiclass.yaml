# A low-rank classifier of splice junctions against an adversary who weights the rows, with no projection.
#   cminimax fit --config configs/dna-robust-multiclass.yaml
data: dna
held_out: dna.t
problem: robust-multiclass
problem_options:
  radius: 10.0
optimizer: mpcgs
samples_per_stage: 2000
extra_stages: 9

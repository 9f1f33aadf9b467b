# The continual minimax paper's methods, for streams of one row a stage.
methods:
  - {group: 300 calls, optimizer: csvrg, inner_steps: 93, tune_stages: 2000}
  - {group: 300 calls, optimizer: csvre, inner_steps: 93, tune_stages: 2000}
  - group: 300 calls
    optimizer: sgda
    inner_steps: 300
    tune_stages: 2000
    lr: &small [1e-10, 3e-10, 1e-9, 3e-9, 1e-8, 3e-8, 1e-7, 3e-7, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3]  # Its best can lie below the paper's grid.
  # These cannot read all rows at every stage, so they sit out stages to keep to the budget.
  - {group: 300 calls, optimizer: svrg, outer_steps: 1, inner_steps: 1000, calls_per_stage: 300, tune_stages: 2000}
  - {group: 300 calls, optimizer: lsvre, inner_steps: 1000, calls_per_stage: 300, tune_stages: 2000}

  # CSVRG and CSVRE have the paper's settings here. CSVRE's 3,000 steps cost only 9,000 calls.
  - {group: 12000 calls, optimizer: csvrg, inner_steps: 4000}
  - {group: 12000 calls, optimizer: csvre, inner_steps: 3000}
  - {group: 12000 calls, optimizer: sgda, inner_steps: 12000, lr: *small}
  - {group: 12000 calls, optimizer: svrg, outer_steps: 1, inner_steps: 2750, calls_per_stage: 12000}
  - {group: 12000 calls, optimizer: lsvre, inner_steps: 2250, calls_per_stage: 12000}
  - {group: without the pull, optimizer: csvre, inner_steps: 3000, eta: 1}

  # The paper's settings for these two: ten snapshots a stage, with 200 steps each.
  - {group: paper's baselines, optimizer: svrg, outer_steps: 10, inner_steps: 200}
  - {group: paper's baselines, optimizer: lsvre, p: 0.005, inner_steps: 2000}

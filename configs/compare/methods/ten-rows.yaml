# The continual minimax paper's methods, for streams of ten rows a stage.
methods:
  # A step of CSVRG or CSVRE reads all ten new rows, so it costs 12 calls, and 4,000 steps cost 48,000.
  - {group: paper's settings, optimizer: csvrg, inner_steps: 4000}
  - {group: paper's settings, optimizer: csvre, inner_steps: 3000}
  - {group: paper's settings, optimizer: svrg, outer_steps: 10, inner_steps: 200}
  - {group: paper's settings, optimizer: lsvre, p: 0.005, inner_steps: 2000}

  - {group: 12000 calls, optimizer: csvrg, inner_steps: 980}
  - {group: 12000 calls, optimizer: csvre, inner_steps: 980}
  - group: 12000 calls
    optimizer: sgda
    inner_steps: 12000
    tune_stages: 300
    lr: [1e-10, 3e-10, 1e-9, 3e-9, 1e-8, 3e-8, 1e-7, 3e-7, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3]  # Its best can lie below the paper's grid.
  - {group: 12000 calls, optimizer: svrg, outer_steps: 1, inner_steps: 2750, calls_per_stage: 12000}
  - {group: 12000 calls, optimizer: lsvre, inner_steps: 2250, calls_per_stage: 12000}

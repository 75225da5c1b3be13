cli_replay = declare_dependency(
  link_with: static_library(
    'cli_replay',
    'chart.c',
    'flags.c',
    'gen.c',
    'grid.c',
    'plan.c',
    'policies.c',
    'report.c',
    'sim.c',
    dependencies: [cli_output, policy],
  ),
  dependencies: [cli_output, policy],
)

landlordctl = executable(
  'landlordctl',
  'act.c',
  'command.c',
  'compare.c',
  'ls.c',
  'main.c',
  'metrics.c',
  'set.c',
  'status.c',
  'views.c',
  dependencies: [cli_options, cli_output, cli_replay, control],
  install: true,
)

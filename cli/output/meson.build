cli_output = declare_dependency(
  link_with: static_library('cli_output', 'exit.c', 'progress.c', 'table.c', dependencies: base),
  dependencies: base,
)

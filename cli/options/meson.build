options_needs = [base, policy, backends, control, libconfig]
cli_options = declare_dependency(
  link_with: static_library(
    'cli_options',
    'arguments.c',
    'config.c',
    'config_text.c',
    'help.c',
    'options.c',
    'paths.c',
    'settings.c',
    'table.c',
    'values.c',
    dependencies: options_needs,
  ),
  dependencies: options_needs,
)

describe_options = executable('describe-options', 'describe.c', dependencies: cli_options)
described_files = files(
  '../../docs/options.md',
  '../../docs/sshfs.md',
  '../../man/landlordfs.1',
  '../completion/landlordfs',
)
run_target('update-docs', command: [describe_options, described_files])

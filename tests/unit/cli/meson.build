foreach name : ['units', 'output', 'arguments', 'config', 'control']
  test(
    'cli-' + name,
    executable(
      'test-cli-' + name,
      'test_' + name + '.c',
      dependencies: [unit, cli_options, cli_output, control],
    ),
  )
endforeach

test('cli-docs-match-the-table', describe_options, args: ['--check', described_files])

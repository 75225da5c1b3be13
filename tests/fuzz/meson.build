# Each target is NAME.c with what it depends on. Its seeds and kept finds are in corpus/NAME/.
fuzz_targets = {}
fuzz_targets += {'sftp': [backends]}
fuzz_targets += {'trace': [policy]}
fuzz_targets += {'config': [cli_options], 'control': [control], 'options': [cli_options]}

with_libfuzzer = '-fsanitize=fuzzer-no-link' in get_option('c_args')
fuzzers = []
foreach name, needs : fuzz_targets
  fuzzers += executable(
    'fuzz-' + name,
    name + '.c',
    with_libfuzzer ? [] : 'replay/main.c',
    dependencies: [base, needs],
    link_args: with_libfuzzer ? '-fsanitize=fuzzer' : [],
  )
endforeach
if fuzzers.length() > 0
  alias_target('fuzzers', fuzzers)
endif

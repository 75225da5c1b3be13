backend_bench = static_library(
  'backend-bench',
  'bench.c',
  'go_between.c',
  c_args: '-DUNPACK_PACKAGE="@0@"'.format(meson.project_source_root() / 'scripts/unpack-package'),
  dependencies: [check, backends],
)

foreach name : ['contract', 'faults', 'local', 'mapped', 'protocol']
  test(
    'backends-' + name,
    executable(
      'test-backends-' + name,
      'test_' + name + '.c',
      link_with: backend_bench,
      dependencies: [unit, backends],
    ),
  )
endforeach

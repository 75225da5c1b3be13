base_needs = [glib, json, threads, libm]
base = declare_dependency(
  link_with: static_library(
    'base',
    'clock.c',
    'io.c',
    'json.c',
    'lock.c',
    'log.c',
    'problem.c',
    'text.c',
    'units.c',
    'workers.c',
    include_directories: top,
    dependencies: base_needs,
  ),
  include_directories: top,
  dependencies: base_needs,
)

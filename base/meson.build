base_needs = [glib, threads, libm]
base = declare_dependency(
  link_with: static_library(
    'base',
    'clock.c',
    'io.c',
    'lock.c',
    'log.c',
    'problem.c',
    'text.c',
    'workers.c',
    include_directories: top,
    dependencies: base_needs,
  ),
  include_directories: top,
  dependencies: base_needs,
)

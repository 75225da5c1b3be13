# A program of unit tests defines unit_suite(), depends on `unit`, and is declared with test().
unit = declare_dependency(
  link_with: static_library('unit', 'main.c', include_directories: top, dependencies: check),
  dependencies: [check, base],
)

# One folder for each area.
subdir('ssh')
subdir('policy')
subdir('cli')
subdir('backends')
subdir('fs')

subdir('control')

fs_sources = []
subdir('cache')
subdir('transfer')
subdir('tree')
subdir('fuse')

fs_needs = [base, policy, sqlite, xxhash, fuse]
fs = declare_dependency(
  link_with: static_library('fs', fs_sources, dependencies: fs_needs),
  dependencies: fs_needs,
)

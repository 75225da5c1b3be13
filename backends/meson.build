# Each folder adds its files and the libraries that they need to these two lists.
backends_sources = []
backends_needs = [base]

backends_sources += files('local.c', 'local_call.c', 'local_queue.c', 'mapped.c', 'mapped_ids.c')
backends_sources += files('relative_link.c')
subdir('sftp')
backends_sources += files('recoded.c')
subdir('ssh')

backends = declare_dependency(
  link_with: static_library('backends', backends_sources, dependencies: backends_needs),
  dependencies: backends_needs,
)

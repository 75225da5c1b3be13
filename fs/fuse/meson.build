fs_sources += files(
  'handlers.c',
  'mount.c',
  'notifier.c',
  'program.c',
  'reads.c',
  'wire.c',
)

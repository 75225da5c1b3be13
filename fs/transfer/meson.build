fs_sources += files(
  'content.c',
  'draft.c',
  'fetch.c',
  'meter.c',
  'remote.c',
  'transfer.c',
  'witness.c',
)

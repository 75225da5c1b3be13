fs_sources += files(
  'content.c',
  'draft.c',
  'fetch.c',
  'meter.c',
  'remote.c',
  'transfer.c',
  'upload.c',
  'witness.c',
)

fs_sources += files(
  'cache.c',
  'folder.c',
  'index.c',
  'index_batch.c',
  'ledger.c',
  'marker.c',
  'setup.c',
  'store.c',
)

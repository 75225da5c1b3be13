policy_sources = files(
  'contest.c',
  'keymap.c',
  'kinds/fifo.c',
  'kinds/frecency.c',
  'kinds/fwf.c',
  'kinds/landlord.c',
  'kinds/lfd.c',
  'kinds/lfu.c',
  'kinds/lru.c',
  'kinds/lru_k.c',
  'kinds/marking.c',
  'model.c',
  'policy.c',
  'ranking.c',
  'saved.c',
  'shadows.c',
  'sim/record.c',
  'table.c',
)
policy = declare_dependency(
  link_with: static_library('policy', policy_sources, dependencies: [base, xxhash]),
  dependencies: [base, xxhash],
)

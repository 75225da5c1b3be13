# Only answers.c calls the tree, so only a program that uses it needs `fs` too.
control = declare_dependency(
  link_with: static_library(
    'control',
    'answers.c',
    'channel.c',
    'client.c',
    'mounts.c',
    'request.c',
    'server.c',
    'words.c',
    dependencies: [base, policy],
  ),
  dependencies: [base, policy],
)

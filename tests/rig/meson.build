# The relay keeps time for what is under test, so the sanitizers must not slow it down.
executable(
  'relay',
  'relay/link.c',
  'relay/main.c',
  'relay/relay.c',
  include_directories: top,
  dependencies: [glib, libm],
  override_options: ['b_sanitize=none'],
)

shared_module('sshd-jail', 'sshd_jail.c', override_options: ['b_sanitize=none'])

shared_module('bad-disk', 'bad_disk.c', override_options: ['b_sanitize=none'])

subdir('output')
subdir('replay')
subdir('options')
subdir('landlordfs')
subdir('landlordctl')

install_data(
  'completion/landlordctl',
  'completion/landlordfs',
  install_dir: get_option('datadir') / 'bash-completion' / 'completions',
)

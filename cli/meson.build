subdir('output')
subdir('replay')

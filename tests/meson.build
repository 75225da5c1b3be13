check = dependency('check', include_type: 'system')

subdir('unit')
subdir('fuzz')

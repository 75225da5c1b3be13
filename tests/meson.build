check = dependency('check', include_type: 'system')

subdir('rig')
subdir('unit')
subdir('fuzz')

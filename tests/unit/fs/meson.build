foreach name : ['edits', 'journal', 'meter', 'store', 'text']
  test(
    'fs-' + name,
    executable('test-' + name, 'test_@0@.c'.format(name), 'scratch.c', dependencies: [unit, fs]),
  )
endforeach

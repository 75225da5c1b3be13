policy_support = static_library('policy_support', 'support.c', dependencies: [unit, policy])
foreach name : ['core', 'kinds', 'landlord', 'paging', 'reader', 'shadows']
  test(
    'policy-' + name,
    executable(
      'test-' + name,
      'test_' + name + '.c',
      link_with: policy_support,
      dependencies: [unit, policy],
    ),
  )
endforeach

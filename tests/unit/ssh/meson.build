test('ssh', executable('test-ssh', 'test_ssh.c', dependencies: [unit, backends]))

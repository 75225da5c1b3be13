if is_variable('fs')
  landlordfs = executable(
    'landlordfs',
    'background.c',
    'main.c',
    'places.c',
    dependencies: [cli_options, cli_output, control, fs, backends],
    install: true,
  )
endif

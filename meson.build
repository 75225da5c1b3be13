project(
  'landlordfs',
  'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>= 1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-D_FILE_OFFSET_BITS=64',
  '-DLANDLORDFS_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-Wshadow',
    '-Wformat=2',
    '-Wundef',
    '-Wvla',
    '-Wwrite-strings',
    '-Wstrict-prototypes',
    '-Wmissing-prototypes',
    '-Wimplicit-fallthrough',
    '-Wconversion',
    '-Wno-sign-conversion',
  ),
  language: 'c',
)

top = include_directories('.')
threads = dependency('threads')
libm = cc.find_library('m')
glib = dependency('glib-2.0', include_type: 'system')
fuse = dependency('fuse3', version: '>= 3.14', include_type: 'system')
libssh2 = dependency('libssh2', include_type: 'system')
libconfig = dependency('libconfig', include_type: 'system')
sqlite = dependency('sqlite3', include_type: 'system')
json = dependency('json-c', include_type: 'system')
xxhash = dependency('libxxhash', include_type: 'system')

# From the lowest layer to the highest. Each one depends only on those before it.
subdir('base')
subdir('policy')
subdir('backends')
subdir('fs')
subdir('cli')
subdir('man')

if get_option('tests')
  subdir('tests')
endif

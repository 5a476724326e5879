clang = find_program('clang')
embed = find_program('embed.py')
# The kernel's headers keep their per-architecture part in Debian's multiarch folder: the target's name without a vendor.
# Clang 19 has no -print-multiarch.
multiarch = run_command(cpp, '-dumpmachine', check: true).stdout().strip().replace('-pc-', '-').replace('-unknown-', '-')

compile_bpf = [
  clang, '-target', 'bpf', '-O2', '-g', '-Wall', '-Werror', '-idirafter', '/usr/include' / multiarch,
  '-fdebug-prefix-map=' + meson.project_build_root() + '=.',
  '-MD', '-MF', '@DEPFILE@', '-c', '@INPUT@', '-o', '@OUTPUT@',
]

bpf_images = []
foreach name : ['xdp', 'steer']
  object = custom_target(input: name + '.c', output: name + '.bpf.o', depfile: name + '.d', command: compile_bpf)
  bpf_images += custom_target(input: object, output: name + '_image.cpp', command: [embed, name, '@INPUT@', '@OUTPUT@'])
endforeach

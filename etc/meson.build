config_folder = get_option('prefix') / get_option('sysconfdir') / 'iops'
paths = {'bindir': get_option('prefix') / get_option('bindir'), 'config': config_folder / 'iops.toml'}
foreach name : ['iops-control', 'iops-dataplane']
  configure_file(input: name + '.service.in', output: name + '.service', configuration: paths, install_dir: get_option('unit_dir'))
  install_man(name + '.8')
endforeach
install_man('iops-ue.1')
install_data('iops.sysusers', rename: 'iops-forwarder.conf', install_dir: 'lib/sysusers.d')
install_data('60-iops-vfio.rules', install_dir: get_option('unit_dir') / '../../udev/rules.d')
meson.add_install_script('install-config', files('iops.toml'), config_folder)

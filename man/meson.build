install_man('landlordfs.1', 'landlordctl.1')

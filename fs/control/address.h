/* How landlordctl learns where a mount listens. */
#pragma once

#include <sys/ioctl.h>

#define MOUNT_ADDRESS_SIZE 128

/* Asked of a mount's top folder, this gives the control socket's address. It needs no server. */
#define MOUNT_IOCTL_ADDRESS _IOR('L', 0x4c, char[MOUNT_ADDRESS_SIZE])

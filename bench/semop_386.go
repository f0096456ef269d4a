package main

import "golang.org/x/sys/unix"

// With no timeout this is semop, which 386 lacks.
const sysSemop = unix.SYS_SEMTIMEDOP_TIME64

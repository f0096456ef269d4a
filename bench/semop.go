//go:build !386

package main

import "golang.org/x/sys/unix"

const sysSemop = unix.SYS_SEMOP

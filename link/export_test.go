package link

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// Unread returns how many bytes wait in the pipe that leads to l.
func Unread(l *Link) (n int) {
	if conn, err := l.r.(syscall.Conn).SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { n, _ = unix.IoctlGetInt(int(fd), unix.TIOCINQ) })
	}
	return n
}

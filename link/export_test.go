package link

import (
	"syscall"

	"github.com/pipepost/pipepost/internal/sys"
)

// Unread returns how many bytes wait in the pipe that leads to l.
func Unread(l *Link) (n int) {
	if conn, err := l.r.(syscall.Conn).SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { n, _ = sys.FD(fd).Queued() })
	}
	return n
}

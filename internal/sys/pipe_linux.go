//go:build !portable

package sys

import (
	"cmp"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// PipeBuf is the most that a pipe takes in one indivisible write.
	PipeBuf = 4096
	// PipeKeepsTornReads says that a read which a kill cuts short leaves its bytes in the pipe.
	PipeKeepsTornReads = true
)

func (fd FD) mkfifo(_, name string) error { return unix.Mkfifoat(int(fd), name, 0o600) }

func (FD) imposeCapacity() {}

// Pipe makes a pipe.
func Pipe() (r, w FD, err error) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return None, None, os.NewSyscallError("pipe", err)
	}
	return FD(fds[0]), FD(fds[1]), nil
}

// LimitPipe makes sure that the pipe holds at most size bytes.
func (fd FD) LimitPipe(size int) error {
	n, err := unix.FcntlInt(uintptr(fd), unix.F_GETPIPE_SZ, 0)
	if err == nil && n > size {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, size)
	}
	return os.NewSyscallError("size pipe", err)
}

// PipeSize returns how many bytes the pipe holds, or PipeBuf if it cannot tell.
func (fd FD) PipeSize() int {
	n, _ := unix.FcntlInt(uintptr(fd), unix.F_GETPIPE_SZ, 0)
	return max(n, PipeBuf)
}

// TryRead reads what a non-blocking pipe holds, which may be nothing.
func (fd FD) TryRead(p []byte) (int, error) { return fd.try(unix.SYS_READ, "read", p) }

// TryWrite writes p, of at most PipeBuf bytes, to a non-blocking pipe. It
// reports false, with nothing written, if the pipe is full.
func (fd FD) TryWrite(p []byte) (bool, error) {
	n, err := fd.try(unix.SYS_WRITE, "write", p)
	return n > 0, err
}

// try does not tell the scheduler of the call, since the call cannot block.
func (fd FD) try(trap uintptr, op string, p []byte) (int, error) {
	for {
		n, _, errno := unix.RawSyscall(trap, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
		switch errno {
		case 0:
			return int(n), nil
		case unix.EAGAIN:
			return 0, nil
		case unix.EINTR:
		default:
			return 0, os.NewSyscallError(op, errno)
		}
	}
}

// wakeMonitor makes a system call that the scheduler is told of.
func wakeMonitor() { _, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0) }

// hungUp reports whether the write end fd has lost its last reader.
func (fd FD) hungUp() bool {
	fds := [1]unix.PollFd{{Fd: int32(fd)}}
	err := retry("poll", "", func() error {
		_, err := unix.Poll(fds[:], 0)
		return err
	})
	return err == nil && fds[0].Revents&unix.POLLERR != 0
}

// AwaitHangUp waits until the write end f has lost its last reader, and
// reports false if f is closed first. The portable back end writes blank to
// the pipe, which its reader must ignore.
func AwaitHangUp(f *os.File, blank []byte) bool {
	conn, err := f.SyscallConn()
	return err == nil && conn.Write(func(fd uintptr) bool { return FD(fd).hungUp() }) == nil
}

// A Stream is a file, often a pipe, whose reads and writes end when the other side does.
type Stream struct{ *os.File }

// NewStream returns a stream on f.
func NewStream(f *os.File) *Stream { return &Stream{f} }

// Write is that of the file, except that a broken pipe on standard output is an
// error and not the end of the process.
func (s *Stream) Write(p []byte) (int, error) {
	conn, err := s.SyscallConn()
	if err != nil {
		return 0, err
	}
	var w writing
	waitErr := conn.Write(func(fd uintptr) bool { return w.advance(FD(fd), p) })
	return w.written, cmp.Or(waitErr, w.err)
}

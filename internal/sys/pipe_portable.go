//go:build darwin || freebsd || (linux && portable)

package sys

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// PipeBuf is the most that a pipe takes in one indivisible write.
	PipeBuf = 512
	// PipeKeepsTornReads is not known of a FIFO of macOS, which is a pair of sockets.
	PipeKeepsTornReads = false

	// pipeCapacity is what a FIFO of macOS holds. It cannot be changed.
	pipeCapacity = 8 << 10
)

// mkfifo goes by the path, since mkfifoat came only with macOS 13.
func (FD) mkfifo(dir, name string) error { return unix.Mkfifo(filepath.Join(dir, name), 0o600) }

// Pipe makes a pipe.
func Pipe() (r, w FD, err error) {
	// A child that was forked before the ends are close-on-exec would keep them open.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	var fds [2]int
	if err := unix.Pipe(fds[:]); err != nil {
		return None, None, os.NewSyscallError("pipe", err)
	}
	r, w = FD(fds[0]), FD(fds[1])
	r.CloseOnExec()
	w.CloseOnExec()
	if err := cmp.Or(r.SetBlocking(false), w.SetBlocking(false)); err != nil {
		Close(r, w)
		return None, None, err
	}
	r.imposeCapacity()
	return r, w, nil
}

// LimitPipe gives errors.ErrUnsupported.
func (FD) LimitPipe(int) error { return errors.ErrUnsupported }

// PipeSize returns how many bytes a FIFO holds at least.
func (FD) PipeSize() int { return pipeCapacity }

// read reads once. An empty pipe gives EAGAIN, or nothing if it has no writer either.
func (fd FD) read(p []byte) (n int, err error) {
	err = retry("read", "", func() (err error) {
		n, err = unix.Read(int(fd), p)
		return err
	})
	return max(n, 0), err
}

// TryRead reads what a non-blocking pipe holds, which may be nothing.
func (fd FD) TryRead(p []byte) (int, error) {
	n, err := fd.read(p)
	if errors.Is(err, unix.EAGAIN) {
		return 0, nil
	}
	return n, err
}

// wakeMonitor has nothing to do, since TryRead tells the scheduler of its call.
func wakeMonitor() {}

// TryWrite writes p to a non-blocking pipe. It reports false, with nothing written, if
// the pipe is full. More than PipeBuf bytes go in pieces, and it is an error if only some fit.
func (fd FD) TryWrite(p []byte) (bool, error) {
	var w writing
	for w.written < len(p) && w.err == nil {
		if w.advance(fd, p[:min(w.written+PipeBuf, len(p))]) {
			continue
		}
		if w.written == 0 {
			return false, nil
		}
		return false, fmt.Errorf("%w: the pipe took %d of %d bytes", io.ErrShortWrite, w.written, len(p))
	}
	return w.err == nil, w.err
}

// AwaitHangUp writes blank to the pipe in each tick until the pipe has no reader. It
// reports false if f is closed first.
func AwaitHangUp(f *os.File, blank []byte) bool {
	conn, err := f.SyscallConn()
	for err == nil {
		time.Sleep(tick)
		var writeErr error
		if err = conn.Control(func(fd uintptr) { _, writeErr = FD(fd).TryWrite(blank) }); NoReader(writeErr) {
			return true
		}
	}
	return false
}
